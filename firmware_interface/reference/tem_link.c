/* Frames to and from the host. tem_link.h documents the calls, and docs/reference/protocol.md the bytes.
 *
 * Sending: events gather in link->records until a frame is full or a heartbeat is due.
 * Receiving: link->command holds the latest bytes, and after each new one they are tested for a
 * whole frame. So no junk and no cut command can leave the receiver in a wrong state.
 */
#include "tem_link.h"

enum { SYNC_FIRST = 0xA5, SYNC_SECOND = 0xC3, VERSION = 1 };
enum { IDENTIFY = 0x01, START = 0x02, STOP = 0x03, STIMULUS = 0x04 };
enum { IDENTITY = 0x81, EVENTS = 0x82, REFERENCE = 0x83, END = 0x84, PLAYING = 0x85 };
enum { IDENTITY_HEAD = 6, EVENTS_HEAD = 15, REFERENCE_HEAD = 9, STIMULUS_BYTES = 14 };
enum { FRAME_HEAD = 5, CRC_BYTES = 4, MAX_PAYLOAD = 991, LONGEST_RECORD = 5 };

#if TEM_RECORD_BYTES < 8 || TEM_RECORD_BYTES > 976
#error "TEM_RECORD_BYTES must be from 8 to 976"
#endif

/* The usual table of 256 would take half of a small chip's memory. A CRC is linear, so each of
 * its entries is the XOR of those for the two halves of the byte. */
static uint32_t crc_step(uint32_t crc, uint8_t byte) {
    static const uint32_t low[16] = {
        0x00000000, 0x77073096, 0xEE0E612C, 0x990951BA, 0x076DC419, 0x706AF48F,
        0xE963A535, 0x9E6495A3, 0x0EDB8832, 0x79DCB8A4, 0xE0D5E91E, 0x97D2D988,
        0x09B64C2B, 0x7EB17CBD, 0xE7B82D07, 0x90BF1D91,
    };
    static const uint32_t high[16] = {
        0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4,
        0x4DB26158, 0x5005713C, 0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C,
        0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C,
    };
    byte ^= (uint8_t)crc;
    return crc >> 8 ^ low[byte & 15] ^ high[byte >> 4];
}

/* The checksum is worked out while the byte is on the wire, where it costs no time. */
static void send_byte(tem_link *link, uint8_t byte) {
    link->put(byte);
    link->crc = crc_step(link->crc, byte);
}

static void send_number(tem_link *link, uint32_t value, uint8_t bytes) {
    for (; bytes; bytes--, value >>= 8) send_byte(link, (uint8_t)value);
}

static void begin_frame(tem_link *link, uint8_t type, uint16_t length) {
    link->put(SYNC_FIRST);
    link->put(SYNC_SECOND);
    link->crc = 0xFFFFFFFF;
    send_byte(link, type);
    send_number(link, length, 2);
}

static void end_frame(tem_link *link) { send_number(link, ~link->crc, 4); }

static void send_identity(tem_link *link) {
    uint16_t total = 0, offset = 0;
    while (link->identity[total]) total++;
    while (offset < total) {
        uint16_t size = total - offset;
        if (size > MAX_PAYLOAD - IDENTITY_HEAD) size = MAX_PAYLOAD - IDENTITY_HEAD;
        begin_frame(link, IDENTITY, IDENTITY_HEAD + size);
        send_byte(link, VERSION);
        send_byte(link, link->running ? link->run : 0);
        send_number(link, offset, 2);
        send_number(link, total, 2);
        while (size--) send_byte(link, (uint8_t)link->identity[offset++]);
        end_frame(link);
    }
}

/* Take the present time and count as those of the frame that is being filled. */
static void stamp_frame(tem_link *link) {
    link->frame_wraps = link->wraps;
    link->frame_time = link->time;
    link->frame_count = link->count;
}

/* Send the gathered records, if any, as an EVENTS or an END frame. */
static void send_frame(tem_link *link, uint8_t type) {
    if (!link->used) stamp_frame(link);
    begin_frame(link, type, EVENTS_HEAD + link->used);
    send_byte(link, link->run);
    send_number(link, link->frame_wraps, 4);
    send_number(link, link->frame_time, 4);
    send_number(link, link->frame_count, 4);
    send_byte(link, link->overflows);
    send_byte(link, link->misses);
    for (uint16_t at = 0; at < link->used; at++) send_byte(link, link->records[at]);
    end_frame(link);
    link->used = 0;
}

static void send_records(tem_link *link) {
    if (link->used) send_frame(link, EVENTS);
}

/* Advance the link's time. A smaller time means that the 32 bits have wrapped. */
static void move_to(tem_link *link, uint32_t time) {
    if (time < link->time) link->wraps++;
    link->time = time;
}

static void reset(tem_link *link, uint8_t run) {
    link->run = run;
    link->overflows = link->misses = 0;
    link->wraps = link->time = link->count = 0;
    link->used = 0;
}

static uint32_t number_at(const uint8_t *bytes) {
    uint32_t value = 0;
    for (uint8_t at = 4; at--;) value = value << 8 | bytes[at];
    return value;
}

/* Return the frame with a payload of `length` bytes that the last byte completed, or null. */
static const uint8_t *completed(const tem_link *link, uint8_t length) {
    const uint8_t *check = link->command + TEM_COMMAND_BYTES - CRC_BYTES;
    const uint8_t *frame = check - length - FRAME_HEAD;
    uint32_t crc = 0xFFFFFFFF;
    if (frame[0] != SYNC_FIRST || frame[1] != SYNC_SECOND || frame[3] != length || frame[4]) return 0;
    for (const uint8_t *byte = frame + 2; byte < check; byte++) crc = crc_step(crc, *byte);
    return (uint32_t)~crc == number_at(check) ? frame : 0;
}

void tem_init(tem_link *link, void (*put)(uint8_t), const char *identity, uint16_t channels) {
    link->put = put;
    link->identity = identity;
    link->running = false;
    link->tag_bits = 1;
    for (channels--; channels; channels >>= 1) link->tag_bits++;
    for (uint8_t at = 0; at < TEM_COMMAND_BYTES; at++) link->command[at] = 0;
    reset(link, 0);
    send_identity(link);
}

tem_request tem_receive(tem_link *link, uint8_t byte) {
    for (uint8_t at = 1; at < TEM_COMMAND_BYTES; at++) link->command[at - 1] = link->command[at];
    link->command[TEM_COMMAND_BYTES - 1] = byte;

    const uint8_t *command = completed(link, STIMULUS_BYTES);
    if (command && command[2] == STIMULUS) {
        const uint8_t *payload = command + FRAME_HEAD;
        link->request = payload[0];
        link->stimulus.on = payload[1];
        link->stimulus.level = (int32_t)number_at(payload + 2);
        link->stimulus.amplitude = number_at(payload + 6);
        link->stimulus.frequency = number_at(payload + 10);
        return TEM_STIMULUS;
    }

    command = completed(link, 1);
    if (!command) return TEM_CARRY_ON;
    if (command[2] == IDENTIFY) send_identity(link);
    if (command[2] == STOP) return TEM_STOP;
    if (command[2] != START) return TEM_CARRY_ON;
    bool fresh = !link->running || command[5] != link->run;
    if (fresh) reset(link, command[5]);
    link->running = true;
    send_frame(link, EVENTS);
    return fresh ? TEM_START : TEM_CARRY_ON;
}

void tem_event(tem_link *link, uint32_t time, uint8_t channel, bool rising) {
    uint32_t value = time - link->time;
    /* With its tag, a longer step might not fit 32 bits; a new frame states the time itself. */
    if (value > 0x7FFFFF || link->used > TEM_RECORD_BYTES - LONGEST_RECORD) send_records(link);
    move_to(link, time);
    if (!link->used) {
        stamp_frame(link);
        value = 0;
    }
    /* A record is the ticks since the last event, the channel and the polarity, as a varint. */
    value = value << link->tag_bits | (uint16_t)channel << 1 | rising;
    uint8_t *next = link->records + link->used;
    for (; value >= 0x80; value >>= 7) *next++ = (uint8_t)value | 0x80;
    *next++ = (uint8_t)value;
    link->used = (uint16_t)(next - link->records);
    link->count++;
}

void tem_loss(tem_link *link, uint32_t dropped, bool missed) {
    if (!dropped && !missed) return;
    send_records(link);
    link->count += dropped;
    link->overflows += dropped != 0;
    link->misses += missed;
    /* Send at once: the counters have eight bits, and 256 losses in a row would look like none. */
    send_frame(link, EVENTS);
}

void tem_heartbeat(tem_link *link, uint32_t now) {
    send_records(link);
    move_to(link, now);
    send_frame(link, EVENTS);
}

void tem_heartbeat64(tem_link *link, uint64_t now) {
    send_records(link);
    link->wraps = (uint32_t)(now >> 32);
    link->time = (uint32_t)now;
    send_frame(link, EVENTS);
}

void tem_reference(tem_link *link, uint64_t time, const int16_t *values, uint16_t count) {
    begin_frame(link, REFERENCE, REFERENCE_HEAD + 2 * count);
    send_byte(link, link->run);
    send_number(link, (uint32_t)(time >> 32), 4);
    send_number(link, (uint32_t)time, 4);
    while (count--) send_number(link, (uint16_t)*values++, 2);
    end_frame(link);
}

void tem_playing(tem_link *link, const tem_stimulus *stimulus) {
    begin_frame(link, PLAYING, STIMULUS_BYTES);
    send_byte(link, link->request);
    send_byte(link, stimulus->on);
    send_number(link, (uint32_t)stimulus->level, 4);
    send_number(link, stimulus->amplitude, 4);
    send_number(link, stimulus->frequency, 4);
    end_frame(link);
}

void tem_end(tem_link *link) {
    send_records(link);
    link->running = false;
    send_frame(link, END);
}
