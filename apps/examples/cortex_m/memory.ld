/* A part with 64 kB of flash and 64 kB of RAM, at the addresses of QEMU's board mps2-an386. */
MEMORY {
  FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 64K
  RAM (rw) : ORIGIN = 0x20000000, LENGTH = 64K
}

SECTIONS {
  .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } >FLASH
  .ARM.exidx : { *(.ARM.exidx*) } >FLASH
  .data : { data_begin = .; *(.data*) data_end = .; } >RAM AT>FLASH
  data_source = LOADADDR(.data);
  .bss : { bss_begin = .; *(.bss*) *(COMMON) bss_end = .; } >RAM
  /* The heap, which only stdio uses, grows up from here, and the stack down from the top. */
  end = .;
  stack_top = ORIGIN(RAM) + LENGTH(RAM);
  ASSERT(stack_top - end >= 5K, "too little RAM is left for the stack and the heap")
}
