package main

import (
	"bufio"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"time"
)

// Words are made of syllables and drawn by Zipf's law, so that text repeats
// about as much as a natural language does.
var (
	syllables = strings.Fields(`a al an ar as at ba be ber bi ca car cen com con da de der di do el en er es ex
		fa fer for ga gen ha her ic in ing is it ka la land le ler li lo lu ma man me ment mi mo na ne ni no
		o on or pa per po pro ra re ri ro sa se ship si son sta ta te ter ti tion to ton tra un ur va ver vi wa`)
	commonWords = strings.Fields(`the to and of for with is on in please order not at was be delivery before
		after customer call leave by from this has will item address box door if no paid sent new week account`)
	streetKinds = []string{"Street", "Road", "Avenue", "Lane", "Drive", "Way"}
	domains     = []string{"example.com", "example.org", "example.net", "mail.example", "post.example"}
	segments    = []string{"consumer", "consumer", "consumer", "business", "wholesale", "government"}
	statuses    = []string{"delivered", "delivered", "delivered", "delivered", "shipped", "paid", "returned"}
)

// content makes the rows of a shop's database, the same ones for each seed.
type content struct {
	rand         *rand.Rand
	words, names []string
	row          []byte
}

func newContent(seed uint64) *content {
	c := &content{rand: rand.New(rand.NewPCG(seed, 0))}
	c.words = append(c.words, commonWords...)
	for range 4000 {
		name := c.coin()
		c.words = append(c.words, c.coin())
		c.names = append(c.names, strings.ToUpper(name[:1])+name[1:])
	}
	return c
}

func (c *content) coin() (word string) {
	for range 2 + c.rand.IntN(3) {
		word += c.pick(syllables)
	}
	return word
}

func (c *content) pick(list []string) string { return list[c.rand.IntN(len(list))] }

// skewed draws the n-th entry with a chance of about 1/n.
func (c *content) skewed(list []string) string {
	return list[int(math.Pow(float64(len(list)), c.rand.Float64()))-1]
}

func (c *content) put(parts ...string) {
	for _, part := range parts {
		c.row = append(c.row, part...)
	}
}

func (c *content) number(n int64, after string) {
	c.row = append(strconv.AppendInt(c.row, n, 10), after...)
}

func (c *content) text(length int) {
	for end := len(c.row) + length; len(c.row) < end; {
		c.put(c.skewed(c.words), " ")
	}
	c.row[len(c.row)-1] = '.'
}

func (c *content) address() {
	c.number(1+c.rand.Int64N(400), " ")
	c.put(c.skewed(c.names), " ", c.pick(streetKinds), ", ", c.skewed(c.names), " ")
	c.number(10000+c.rand.Int64N(90000), "")
}

// moment grows with the row's id, as the time of an insert does.
func (c *content) moment(id int64) {
	const start = 1_600_000_000
	c.row = time.Unix(start+40*id+c.rand.Int64N(40), 0).UTC().AppendFormat(c.row, time.DateTime)
}

const customerColumns = `id integer not null, account uuid, name text, email text, phone text, address text,
	region integer, segment text, balance bigint, joined timestamp, note text`

func (c *content) customer(id int64) {
	first, last := c.skewed(c.names), c.skewed(c.names)
	a, b := c.rand.Uint64(), c.rand.Uint64()
	c.number(id, "\t")
	c.row = fmt.Appendf(c.row, "%08x-%04x-4%03x-8%03x-%012x\t", a>>32, a&0xffff, a>>16&0xfff, b&0xfff, b>>16)
	c.put(first, " ", last, "\t", first, ".", last, "@", c.skewed(domains), "\t+")
	c.number(1e10+c.rand.Int64N(1e10), "\t")
	c.address()
	c.put("\t")
	c.number(c.rand.Int64N(50), "\t")
	c.put(c.pick(segments), "\t")
	c.number(c.rand.Int64N(500_000), "\t")
	c.moment(id)
	c.put("\t")
	c.text(40 + c.rand.IntN(200))
}

const orderColumns = `id integer not null, customer integer, reference text, placed timestamp, status text,
	item text, quantity integer, total bigint, ship_to text, note text`

func (c *content) order(id, customers int64) {
	c.number(id, "\t")
	c.number(1+c.rand.Int64N(customers), "\tORD-")
	c.number(1e9+c.rand.Int64N(9e9), "\t")
	c.moment(id)
	c.put("\t", c.pick(statuses), "\t", c.skewed(c.names), " ", c.skewed(c.words), "\t")
	c.number(1+c.rand.Int64N(5), "\t")
	c.number(199+c.rand.Int64N(50_000), "\t")
	c.put(c.skewed(c.names), " ", c.skewed(c.names), ", ")
	c.address()
	c.put("\t")
	c.text(40 + c.rand.IntN(200))
}

// sysbenchRow fills sysbench's columns c, of 120 characters, and pad, of 60.
func (c *content) sysbenchRow(id, rows int64) {
	c.number(id, "\t")
	c.number(1+c.rand.Int64N(rows), "\t")
	end := len(c.row) + 120
	c.number(1e9+c.rand.Int64N(9e9), " ")
	c.text(120)
	c.row = append(c.row[:end], '\t')
	end = len(c.row) + 60
	c.put(c.skewed(c.names), " ", c.skewed(c.names), ", ")
	c.address()
	c.row = c.row[:min(end, len(c.row))]
}

// writeRows writes a line for each id from 1 up, until done.
func (c *content) writeRows(path string, row func(id int64), done func(rows, bytes int64) bool) (rows int64, err error) {
	f, err := os.Create(path)
	if err != nil {
		return 0, err
	}
	out := bufio.NewWriterSize(f, mib)
	for bytes := int64(0); err == nil && !done(rows, bytes); bytes += int64(len(c.row)) {
		rows++
		c.row = c.row[:0]
		row(rows)
		c.put("\n")
		_, err = out.Write(c.row)
	}
	return rows, errors.Join(out.Flush(), f.Close())
}

func untilBytes(limit int64) func(rows, bytes int64) bool {
	return func(_, bytes int64) bool { return bytes >= limit }
}
