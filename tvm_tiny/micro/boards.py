"""The QEMU machines that stand in for real boards."""

from dataclasses import dataclass

_MB = 1 << 20
_VECTOR_TABLE_BYTES = 0x400


@dataclass(frozen=True)
class Memory:
    start: int
    size: int


@dataclass(frozen=True)
class Board:
    name: str  # as qemu-system-arm -machine spells it
    boot_address: int  # where the core looks for its vector table
    flash: Memory
    ram: Memory
    clock_hz: int
    uart_address: int = 0x4000_4000

    @property
    def instructions_per_tick(self) -> float:
        """Of SysTick, under `-icount shift=0`, where an instruction takes a nanosecond."""
        return 1e9 / self.clock_hz

    def emulator_arguments(self, *, uart: bool, count_instructions: bool) -> list[str]:
        """QEMU's, but for the executable, which comes last. The server's port is on standard input and output."""
        on_uart = ("-chardev", "stdio,id=port,signal=off", "-serial", "chardev:port")
        return [
            *("-machine", self.name, "-nic", "none", "-display", "none", "-monitor", "none"),
            *(on_uart if uart else ("-serial", "none", "-semihosting-config", "enable=on,target=native")),
            *(("-icount", "shift=0") if count_instructions else ()),
            "-kernel",
        ]

    def linker_regions(self) -> str:
        """The MEMORY command of a linker script."""
        reserved = _VECTOR_TABLE_BYTES if self.boot_address == self.flash.start else 0
        return (
            "MEMORY {\n"
            f"  VECTORS : ORIGIN = {self.boot_address:#x}, LENGTH = {_VECTOR_TABLE_BYTES:#x}\n"
            f"  FLASH : ORIGIN = {self.flash.start + reserved:#x}, LENGTH = {self.flash.size - reserved:#x}\n"
            f"  RAM : ORIGIN = {self.ram.start:#x}, LENGTH = {self.ram.size:#x}\n"
            "}\n"
        )


# RAM is each board's largest bank. The AN547's DDR serves as both, as far up as memory is of the Normal type.
BOARDS = {
    board.name: board
    for board in (
        Board("mps2-an385", 0, Memory(0, 4 * _MB), Memory(0x2100_0000, 16 * _MB), 25_000_000),
        Board("mps2-an386", 0, Memory(0, 4 * _MB), Memory(0x2100_0000, 16 * _MB), 25_000_000),
        Board("mps2-an500", 0, Memory(0, 4 * _MB), Memory(0x6000_0000, 16 * _MB), 25_000_000),
        Board(
            "mps2-an505",
            0x1000_0000,
            Memory(0x1000_0000, 4 * _MB),
            Memory(0x8000_0000, 16 * _MB),
            20_000_000,
            0x5020_0000,
        ),
        Board("mps3-an547", 0, Memory(0x8000_0000, 512 * _MB), Memory(0x6000_0000, 512 * _MB), 32_000_000, 0x5930_3000),
    )
}
