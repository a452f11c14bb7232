/* Lays out a model and the server, apart, so that the model alone can be measured.
 * board.ld, which is generated, gives the regions VECTORS, FLASH and RAM.
 * The server's objects are those in the folder server/.
 */
INCLUDE board.ld
ENTRY(on_reset)

stack_bytes = 64K;
arena_guard_bytes = 256;

SECTIONS {
  .vectors : { KEEP(*(.vectors)) } > VECTORS
  .server : { server/*(.text* .rodata*) } > FLASH
  .text : ALIGN(16) { *(.text*) } > FLASH
  .ARM.exidx : { *(.ARM.exidx*) } > FLASH
  .rodata : ALIGN(16) { *(.rodata* .constant_pool .ARM.extab*) } > FLASH

  /* Lowest in RAM, so that an overflow spares the server's state. */
  .stack (NOLOAD) : {
    stack_limit = .;
    . += stack_bytes;
    stack_top = .;
    . += 512;
    fault_stack_top = .;
  } > RAM

  .server_data : ALIGN(16) { data_start = .; server/*(.data*) . = ALIGN(16); } > RAM AT > FLASH
  .data : ALIGN(16) { *(.data*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
  data_load = LOADADDR(.server_data);

  .server_bss (NOLOAD) : ALIGN(16) { bss_start = .; server/*(.bss* COMMON) } > RAM AT > RAM

  .arena (NOLOAD) : ALIGN(64) {
    arena_guard_start = .;
    . += arena_guard_bytes;
    arena_start = .;
    *(.bss.noinit.tvm*)
    arena_end = .;
    . += arena_guard_bytes;
    arena_guard_end = .;
  } > RAM

  .bss (NOLOAD) : ALIGN(16) { *(.bss* COMMON) . = ALIGN(4); bss_end = .; } > RAM
  .buffers (NOLOAD) : ALIGN(16) { *(.noinit.buffers) } > RAM

  model_flash_bytes = SIZEOF(.text) + SIZEOF(.ARM.exidx) + SIZEOF(.rodata) + SIZEOF(.data);
  model_ram_bytes = SIZEOF(.data) + SIZEOF(.bss) + (arena_end - arena_start);
}
