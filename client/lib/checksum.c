// The checksum of a page in the disk cache or in the compressed tier.
#include "client.h"

static uint64_t rotate(uint64_t x, int bits) { return x << bits | x >> (64 - bits); }

uint32_t page_sum(const uint8_t *page, size_t length) {
	const uint64_t p1 = 0x9e3779b185ebca87, p2 = 0xc2b2ae3d27d4eb4f, p3 = 0x165667b19e3779f9, p4 = 0x85ebca77c2b2ae63;
	uint64_t lanes[4] = {p1 + p2, p2, 0, -p1};
	for (size_t at = 0; at < length; at += sizeof lanes) {
#pragma GCC unroll 4
		for (size_t i = 0; i < 4; i++) {
			uint64_t word = 0;
			memcpy(&word, page + at + i * sizeof word, sizeof word);
			lanes[i] = rotate(lanes[i] + word * p2, 31) * p1;
		}
	}
	uint64_t h = rotate(lanes[0], 1) + rotate(lanes[1], 7) + rotate(lanes[2], 12) + rotate(lanes[3], 18);
	for (int i = 0; i < 4; i++)
		h = (h ^ rotate(lanes[i] * p2, 31) * p1) * p1 + p4;
	h += length;
	h = (h ^ h >> 33) * p2;
	h = (h ^ h >> 29) * p3;
	return (uint32_t)(h ^ h >> 32);
}
