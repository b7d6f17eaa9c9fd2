/* A timestamper for the ATmega328P (Arduino Uno or Nano). docs/firmware.md has the wiring.
 *
 * Timer1 runs at the processor's clock, and its input capture latches each edge on PB0 (pin D8),
 * so a stamp does not depend on when its interrupt is served. Interrupts only fill queues; the
 * main loop does all the talking.
 */
#include <avr/interrupt.h>
#include <avr/io.h>
#include <util/atomic.h>

#include "tem_link.h"

#define BOTH 1
#define RISING 2
#define FALLING 3
#if EDGES != BOTH && EDGES != RISING && EDGES != FALLING
#error "EDGES must be BOTH, RISING or FALLING"
#endif
#if F_CPU % (8 * BAUD)
#error "The UART cannot make this BAUD exactly from this F_CPU"
#endif

#define QUOTE(text) #text
#define TEXT(macro) QUOTE(macro)

static const char identity[] = "name = \"ATmega328P\"\n"
                               "serial = \"" SERIAL "\"\n"
                               "timer_hz = " TEXT(F_CPU) "\n";

#define HEARTBEAT (F_CPU / 50) /* ticks */
enum { QUEUE = 128, INBOX = 64 }; /* powers of two */
enum { STARVED = 0x1000 };        /* ticks for which captures may keep the overflow waiting */

static tem_link link;
static volatile uint16_t wraps;

static volatile struct {
    uint16_t low[QUEUE], high[QUEUE];
    bool rising[QUEUE];
    uint8_t head, tail;
    /* After a loss nothing is queued until it has been reported, so it lies after the queue. */
    bool losing, missed;
    uint16_t dropped;
} edges;

static volatile struct {
    uint8_t bytes[INBOX];
    uint8_t head, tail;
} inbox;

/* Return whether the timer value `low` follows an overflow that `wraps` has not counted yet.
 * While one is pending, a small value was taken after it and a large one before. Interrupts must
 * be off. */
static inline __attribute__((always_inline)) bool wrap_is_pending(uint16_t low) {
    return bit_is_set(TIFR1, TOV1) && low < 0x8000;
}

/* Set the capture to the edge that leaves the level `high`. Return false if it has come already. */
static inline __attribute__((always_inline)) bool arm(bool high) {
    if (EDGES != BOTH) return true;
    TCCR1B = high ? _BV(CS10) : _BV(CS10) | _BV(ICES1);
    TIFR1 = _BV(ICF1); /* changing the edge may itself raise the flag */
    return high == (bit_is_set(PINB, PINB0) != 0);
}

ISR(TIMER1_CAPT_vect) {
    uint16_t low = ICR1, high = wraps;
    bool rising = EDGES != BOTH || bit_is_set(TCCR1B, ICES1);
    bool sure = bit_is_clear(TIFR1, ICF1) && arm(rising);
    if (wrap_is_pending(low)) {
        high++;
        sure = sure && low < STARVED;
    }
    uint8_t head = edges.head, next = (head + 1) & (QUEUE - 1);
    edges.low[head] = low;
    edges.high[head] = high;
    edges.rising[head] = rising;
    /* An edge that is waiting already could be overwritten by another before it is read. */
    if (!sure || bit_is_set(TIFR1, ICF1)) {
        /* The edges come too fast. Stop capturing, so that the wraps and the host are served. */
        TIMSK1 = _BV(TOIE1);
        edges.losing = edges.missed = true;
    } else if (edges.losing || next == edges.tail) {
        edges.losing = true;
        edges.dropped++;
    } else {
        edges.head = next;
    }
}

ISR(TIMER1_OVF_vect) { wraps++; }

ISR(USART_RX_vect) {
    /* If this overruns, a command fails its checksum and the host repeats it. */
    inbox.bytes[inbox.head] = UDR0;
    inbox.head = (inbox.head + 1) & (INBOX - 1);
}

static void put(uint8_t byte) {
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = byte;
}

/* Start capturing, or note a miss if the input changes meanwhile. Interrupts must be off. */
static void watch_input(void) {
    TIFR1 = _BV(ICF1);
    if (arm(bit_is_set(PINB, PINB0)))
        TIMSK1 = _BV(TOIE1) | _BV(ICIE1);
    else
        edges.losing = edges.missed = true;
}

/* Pass on the oldest edge, or the loss that follows the last. Return false if there is neither. */
static bool forward(void) {
    bool losing = edges.losing; /* read first: while it is set, the queue cannot grow */
    uint8_t tail = edges.tail;
    if (tail != edges.head) {
        tem_event(&link, (uint32_t)edges.high[tail] << 16 | edges.low[tail], 0, edges.rising[tail]);
        edges.tail = (tail + 1) & (QUEUE - 1);
        return true;
    }
    if (!losing) return false;
    uint16_t dropped;
    bool missed;
    ATOMIC_BLOCK(ATOMIC_FORCEON) {
        dropped = edges.dropped;
        missed = edges.missed;
        edges.dropped = 0;
        edges.losing = edges.missed = false;
        if (missed && TIMSK1) watch_input();
    }
    tem_loss(&link, dropped, missed);
    return true;
}

/* Send a heartbeat if one is due and no earlier edge is still waiting. */
static void beat_if_due(void) {
    static uint32_t last;
    uint16_t low, high;
    bool settled;
    ATOMIC_BLOCK(ATOMIC_FORCEON) {
        low = TCNT1;
        high = wraps + wrap_is_pending(low);
        settled = edges.head == edges.tail && (edges.missed || bit_is_clear(TIFR1, ICF1));
    }
    uint32_t now = (uint32_t)high << 16 | low;
    if (settled && now - last >= HEARTBEAT) tem_heartbeat(&link, last = now);
}

static void start(void) {
    ATOMIC_BLOCK(ATOMIC_FORCEON) {
        TCCR1B = 0;
        TCNT1 = wraps = 0;
        edges.head = edges.tail = edges.dropped = 0;
        edges.losing = edges.missed = false;
        TIFR1 = _BV(TOV1) | _BV(ICF1);
        TIMSK1 = _BV(TOIE1);
        TCCR1B = EDGES == FALLING ? _BV(CS10) : _BV(CS10) | _BV(ICES1);
        watch_input();
    }
}

static void stop(void) {
    TIMSK1 = 0;
    TCCR1B = 0;
    while (forward()) {}
    tem_end(&link);
}

int main(void) {
    PORTB = _BV(PORTB0); /* the pull-up keeps an open input quiet */
    UCSR0A = _BV(U2X0);
    UBRR0 = F_CPU / (8 * BAUD) - 1;
    UCSR0B = _BV(RXCIE0) | _BV(RXEN0) | _BV(TXEN0);
    sei();
    tem_init(&link, put, identity, 1);
    for (;;) {
        if (inbox.tail != inbox.head) {
            tem_request request = tem_receive(&link, inbox.bytes[inbox.tail]);
            inbox.tail = (inbox.tail + 1) & (INBOX - 1);
            if (request == TEM_START) start();
            if (request == TEM_STOP) stop();
        }
        if (link.running) {
            forward();
            if (edges.head == edges.tail) beat_if_due();
        }
    }
}
