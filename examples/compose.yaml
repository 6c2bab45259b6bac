# PostgreSQL on a mount of the host's, with the client library. Mount first:
#   dbcachefs mount --daemon --cache-size 4GiB --page-size 8KiB --clients 999 /srv/db
# 999 is the user postgres of this image.
services:
  db:
    image: postgres:17
    environment:
      LD_PRELOAD: /usr/local/lib/libdbcachefs.so
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - /srv/db:/var/lib/postgresql/data
      - /run/dbcachefs:/run/dbcachefs:ro
      - /usr/lib/libdbcachefs.so:/usr/local/lib/libdbcachefs.so:ro
