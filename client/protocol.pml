/*
 * A model of the protocol in internal/shared/layout.go, and of the log in cache/sharing.go.
 * protocol_test.go has spin check every order of its steps.
 *
 * The daemon has one entry and one frame, for which two pages compete. A reader and
 * a log's writer use the first page. Either may stop for good after any step, so
 * killed clients are covered. Each BUG_ name leaves out one step, and must fail.
 */

/* Reads, writes, evictions and the like. Each one more multiplies the states by ten. */
#ifndef DAEMON_STEPS
#define DAEMON_STEPS 3
#endif

/* A page's content is one bit, so that a byte is a set of contents. */
#define ZEROS 1
#define FIRST 2
#define LOGGED 4
#define OF_OTHER_PAGE 8
byte fresh = 16;

#define CLOSED 0
#define READABLE 1 /* StateHits and StateMisses */
#define LOG 2

/* What the daemon shares. Each page has its own bucket. */
bool chained[2];
byte version[2];
byte entry_page;
bool published;
byte frame[2]; /* its halves */
byte state, rights = READABLE;

byte volume = FIRST;
bool dirty;

/* A page that the reader has handed over, or 0, and its stamp. */
byte handed, handed_state, handed_version;
bool repeat_write;

/*
 * The specification. "possible" is what the first page may hold now. A read may return
 * that, or what is written while it runs. After a write, only it and the writes that
 * overlapped it are possible.
 */
byte possible = FIRST, pending;
byte for_reader, for_daemon, for_logger;

inline begin_write(content, own) {
	d_step {
		pending = pending | content;
		possible = possible | content;
		for_reader = (for_reader -> for_reader | content : 0);
		for_daemon = (for_daemon -> for_daemon | content : 0);
		for_logger = (for_logger -> for_logger | content : 0);
		own = pending
	}
}

inline acknowledge(content, own) {
	d_step { possible = possible & own; pending = pending & ~content; own = 0 }
}

inline publish(new_rights) { d_step { state++; rights = new_rights } }

inline end_log() {
	if
	:: rights == LOG -> publish(READABLE)
	:: else
	fi
}

inline fill(content) { frame[0] = content; frame[1] = content; published = true }

inline hide() {
	if
	:: chained[entry_page] -> chained[entry_page] = false; version[entry_page]++; published = false
	:: else
	fi
}

inline write_back() {
	if
	:: dirty -> volume = frame[0]; dirty = false
	:: else
	fi
}

inline evict() {
#ifdef BUG_HIDE_BEFORE_WRITE_BACK
	hide(); write_back()
#else
	write_back(); hide()
#endif
}

inline add(page) { evict(); entry_page = page; chained[page] = true; version[page]++ }

inline write(content) {
	end_log();
	if
	:: chained[0] ->
#ifdef BUG_NO_RETRACT
		skip
#else
		published = false; version[0]++
#endif
	:: else -> add(0)
	fi;
	fill(content);
	dirty = true
}

inline read() {
	for_daemon = possible;
	end_log();
	if
	:: chained[0]
	:: else -> add(0); loaded = volume; fill(loaded); loaded = 0
	fi;
	assert(frame[0] & for_daemon);
	for_daemon = 0
}

inline drop_first_page() {
	if
	:: chained[0] -> dirty = false; hide()
	:: else
	fi
}

active proctype daemon() {
	byte steps, loaded, earlier;
end:	do
	:: steps < DAEMON_STEPS ->
		steps++;
		if
		:: read()
		:: begin_write(fresh, for_daemon); write(fresh); acknowledge(fresh, for_daemon); fresh = fresh << 1
		:: chained[0] -> evict()
		:: !chained[1] -> add(1); fill(OF_OTHER_PAGE)
		:: /* truncation, or a punched hole */
			begin_write(ZEROS, for_daemon);
			earlier = rights;
#ifndef BUG_SILENT_TRUNCATION
			publish(CLOSED);
#endif
			volume = ZEROS;
			drop_first_page();
#ifndef BUG_SILENT_TRUNCATION
			publish(earlier);
#endif
			earlier = 0;
			acknowledge(ZEROS, for_daemon)
		:: rights == READABLE -> /* a sync, after which the file counts as a log */
			write_back();
#ifndef BUG_LOG_KEEPS_PAGES
			drop_first_page();
#endif
			publish(LOG)
		fi
	:: handed ->
		if
#ifdef BUG_NO_STAMP
		:: rights == READABLE && !chained[0] ->
#else
		:: rights == READABLE && !chained[0] && handed_state == state && handed_version == version[0] ->
#endif
			add(0); fill(handed)
		:: else
		fi;
		d_step { handed = 0; handed_state = 0; handed_version = 0 }
	:: repeat_write -> write(LOGGED); repeat_write = false
	od
}

/* A read that is declined goes through the daemon, whose own reads stand for it. */
#define decline_if(condition) if :: condition -> goto done :: else fi

active proctype reader() {
	byte noted_state, noted_version, low, high;
end:	atomic { rights == READABLE -> for_reader = possible; noted_state = state }
	noted_version = version[0];
	if
	:: chained[0] ->
		decline_if(entry_page != 0);
		decline_if(!published);
		low = frame[0];
		high = frame[1];
#ifndef BUG_NO_VERSION_CHECK
		decline_if(version[0] != noted_version);
#endif
		decline_if(state != noted_state)
	:: else ->
		d_step { low = volume; high = volume }
		decline_if(chained[0]);
		decline_if(version[0] != noted_version);
		decline_if(state != noted_state);
		d_step { handed = low; handed_state = noted_state; handed_version = noted_version }
	fi;
	assert(low == high && (low & for_reader));
done:	skip;
	d_step { for_reader = 0; noted_state = 0; noted_version = 0; low = 0; high = 0 }
}

active proctype logger() {
	byte noted_state;
end:	atomic { rights == LOG -> noted_state = state; begin_write(LOGGED, for_logger) }
	volume = LOGGED;
#ifndef BUG_NO_REPEAT
	if
	:: state != noted_state -> repeat_write = true; !repeat_write
	:: else
	fi;
#endif
	acknowledge(LOGGED, for_logger)
}
