// This file keeps the traces out of the download of the module above.
module github.com/dbcachefs/dbcachefs/testdata/traces

go 1.24
