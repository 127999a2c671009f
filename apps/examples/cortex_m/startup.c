/* The least that starts a Cortex-M4F. A board's own SDK has its version of this. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* From memory.ld. */
extern char data_source[], data_begin[], data_end[], bss_begin[], bss_end[], stack_top[];

int main(void);
void initialise_monitor_handles(void);

void _fini(void) {}

static void reset(void) {
  *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* switches the FPU on */
  __asm volatile("dsb\n isb");
  memcpy(data_begin, data_source, (size_t)(data_end - data_begin));
  memset(bss_begin, 0, (size_t)(bss_end - bss_begin));
  initialise_monitor_handles();
  exit(main());
}

static void fault(void) { _Exit(2); }

__attribute__((section(".vectors"), used)) static const struct {
  char *stack;
  void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
