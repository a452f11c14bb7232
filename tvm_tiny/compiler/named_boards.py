"""Chips and boards by name: the core, the budgets and the clock that they set."""

import re
from dataclasses import dataclass

from tvm_tiny.errors import InputError


@dataclass(frozen=True)
class NamedBoard:
    name: str
    core: str
    ram_kib: int  # the largest run of adjoining banks, since an arena is one array
    flash_kib: int  # of the family's largest part
    clock_mhz: int  # the chip's highest, or the board's usual one
    aliases: tuple[str, ...] = ()  # as microTVM, Zephyr or Arduino calls a board with this chip


NAMED_BOARDS = (
    NamedBoard("stm32f407", "cortex-m4", 128, 1024, 168, ("stm32f4_disco",)),  # 64K of CCM lies apart
    NamedBoard("stm32f746", "cortex-m7", 320, 1024, 216, ("nucleo_f746zg", "stm32f746g_disco")),
    NamedBoard("stm32f767", "cortex-m7", 512, 2048, 216, ("nucleo_f767zi",)),
    NamedBoard("stm32h743", "cortex-m7", 512, 2048, 480, ("nucleo_h743zi",)),  # the AXI SRAM, of 1M in all
    NamedBoard("stm32l4r5", "cortex-m4", 640, 2048, 120, ("nucleo_l4r5zi",)),
    NamedBoard("stm32u575", "cortex-m33", 768, 2048, 160, ("nucleo_u575zi_q",)),  # 16K of SRAM4 lies apart
    NamedBoard("nrf52840", "cortex-m4", 256, 1024, 64, ("nrf52840dk",)),
    NamedBoard("nrf5340", "cortex-m33", 512, 1024, 128, ("nrf5340dk",)),  # the application core
    NamedBoard("nano33ble", "cortex-m4", 256, 960, 64),  # an nRF52840, less the boot loader
    NamedBoard("due", "cortex-m3", 96, 512, 84, ("sam3x8e",)),
    NamedBoard("rp2040", "cortex-m0plus", 264, 2048, 125, ("pico", "rpipico")),  # flash is off the chip: a Pico's
    NamedBoard("rp2350", "cortex-m33", 520, 4096, 150, ("pico2", "rpipico2")),  # likewise, a Pico 2's
    NamedBoard(
        "teensy40", "cortex-m7", 512, 1984, 600
    ),  # either of two banks; flash is less the EEPROM and recovery areas
    NamedBoard("teensy41", "cortex-m7", 512, 7936, 600),
)


def find_board(name: object) -> NamedBoard:
    """Case, spaces and punctuation do not count, so "Teensy 4.1" is found."""
    for board in NAMED_BOARDS:
        if _letters_and_digits(str(name)) in map(_letters_and_digits, (board.name, *board.aliases)):
            return board
    raise InputError(
        f"Unknown board {name!r}. Choose one of: {', '.join(board.name for board in NAMED_BOARDS)}. "
        "For another, give the target and the RAM and flash budgets."
    )


def _letters_and_digits(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())
