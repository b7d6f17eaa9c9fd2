/* An ATmega328P under simavr, at no more than real time.
 *
 *   emulator IMAGE.elf EDGES FD
 *
 * The UART is joined to the file descriptor FD. EDGES holds native 64-bit cycle counts, at which
 * PB0 toggles, rising first. They count from each start of Timer1.
 */
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include <avr_ioport.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>

enum { HZ = 16000000, TIFR1 = 0x36, TCCR1B = 0x81, CLOCK_SELECT = 7 };

static avr_irq_t *pin;
static FILE *edges, *uart_out;
static avr_cycle_count_t zero;
static int level;

static avr_cycle_count_t next_edge(void) {
    uint64_t cycle;
    return fread(&cycle, sizeof cycle, 1, edges) ? zero + cycle : 0;
}

static avr_cycle_count_t toggle(avr_t *avr, avr_cycle_count_t when, void *unused) {
    /* simavr calls between instructions, but the chip's latch does not wait for one to end. */
    avr_cycle_count_t now = avr->cycle;
    avr->cycle = when;
    avr_raise_irq(pin, level = !level);
    avr->cycle = now;
    return next_edge();
}

static void replay(avr_t *avr, avr_cycle_count_t start) {
    zero = start;
    rewind(edges);
    avr_cycle_count_t first = next_edge();
    if (first) avr_cycle_timer_register(avr, first - avr->cycle, toggle, NULL);
}

/* The chip clears the flags that are written as ones. simavr 1.6 would clear them all. */
static void clear_flags(avr_t *avr, avr_io_addr_t address, uint8_t ones, void *unused) {
    for (int at = 0; at < avr->interrupts.vector_count; at++) {
        avr_int_vector_t *vector = avr->interrupts.vector[at];
        if (vector->raised.reg == address && ones >> vector->raised.bit & 1)
            avr_clear_interrupt(avr, vector);
    }
}

static void transmit(avr_irq_t *irq, uint32_t byte, void *unused) { fputc(byte, uart_out); }

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

static void run_for(avr_t *avr, avr_cycle_count_t cycles) {
    for (avr_cycle_count_t end = avr->cycle + cycles; avr->cycle < end;) {
        avr_cycle_count_t before = avr->cycle;
        int counted = avr->data[TCCR1B] & CLOCK_SELECT;
        if (avr_run(avr) != cpu_Running) exit(1);
        int counts = avr->data[TCCR1B] & CLOCK_SELECT;
        if (counts && !counted) replay(avr, before);
        if (!counts) {
            avr_cycle_timer_cancel(avr, toggle, NULL);
            avr_raise_irq(pin, level = 0);
        }
    }
}

int main(int count, char **arguments) {
    static elf_firmware_t image;
    if (count != 4 || elf_read_firmware(arguments[1], &image)) return 2;
    struct pollfd port = {atoi(arguments[3]), POLLIN, 0};
    edges = fopen(arguments[2], "rb");
    uart_out = fdopen(port.fd, "wb");
    setvbuf(uart_out, NULL, _IOFBF, 4096);

    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    image.frequency = HZ;
    avr_load_firmware(avr, &image);
    avr->io[AVR_DATA_TO_IO(TIFR1)].w.c = clear_flags;
    uint32_t flags = 0; /* or the UART sleeps whenever it is polled */
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(uart + UART_IRQ_OUTPUT, transmit, NULL);
    pin = avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 0);

    pid_t parent = getppid();
    for (double began = seconds(); getppid() == parent;) {
        run_for(avr, HZ / 1000);
        fflush(uart_out);
        unsigned char bytes[32]; /* these fit the UART's queue, and take less than that time */
        int early = (double)avr->cycle / HZ > seconds() - began;
        int size = poll(&port, 1, early) > 0 ? read(port.fd, bytes, sizeof bytes) : 0;
        for (int at = 0; at < size; at++) avr_raise_irq(uart + UART_IRQ_INPUT, bytes[at]);
    }
    return 0;
}
