"""The CMake library, the Zephyr module and the Arduino library. The last two meet stand-ins for their SDKs."""

import configparser

import kconfiglib
import numpy as np
import pytest
import yaml
from firmware_models import TWO_POOLS, c_array, call, compiled, expected, float_model, integer_model
from folders import SUPPORT
from harness import STRICT
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions

pytestmark = pytest.mark.slow

BARE_METAL = SUPPORT / "bare_metal"
CORTEX_M4 = "-mthumb -mcpu=cortex-m4"


def integer_module():
    return compiled(integer_model, "cortex-m4", module_name="a")


@pytest.fixture
def application(tmp_path):
    """main.c runs A, B, A, and compares the bytes with those of each model alone."""
    (x,), (b_x, b_gain) = integer_model()[1].values(), float_model()[1].values()
    arrays = {"x": x[0], "b_x": b_x[0], "b_gain": b_gain[0]}
    arrays |= {"y": expected(integer_model, 0)[0], "b_y": expected(float_model, 0)[0]}
    (tmp_path / "main.c").write_text(f"""
        #include <string.h>
        #include "tvmgen_a.h"
        #include "tvmgen_b.h"
        {"".join(c_array(name, data) for name, data in arrays.items())}
        static float results[4][TVMGEN_B_OUTPUT1_SIZE / 4];
        static uint8_t arena[TVMGEN_B_WORKSPACE_SIZE] __attribute__((aligned(16)));
        int main(void) {{
          struct tvmgen_a_inputs a_in = {{(void*)x}};
          struct tvmgen_a_outputs a_out = {{results}};
          struct tvmgen_b_inputs b_in = {{(void*)b_x, (void*)b_gain}};
          struct tvmgen_b_outputs b_out = {{results[0], results[1], results[2], results[3]}};
          struct tvmgen_b_workspace_pools pools = {{arena}};
          return tvmgen_a_run(&a_in, &a_out) || memcmp(results, y, sizeof y) ||
                 tvmgen_b_run(&b_in, &b_out, &pools) || memcmp(results, b_y, sizeof b_y) ||
                 tvmgen_a_run(&a_in, &a_out) || memcmp(results, y, sizeof y);
        }}\n""")
    return {"a": integer_module(), "b": compiled(float_model, module_name="b", workspace_pools="sram")}


def build(folder, lists, flags, cross):
    """With CMake, a program named app. Each caller passes the flags that such a firmware brings."""
    settings = [f"-DCMAKE_C_FLAGS={flags} {' '.join(STRICT)}"]
    if cross:
        settings += ["-DCMAKE_SYSTEM_NAME=Generic", "-DCMAKE_C_COMPILER=arm-none-eabi-gcc"]
        settings += ["-DCMAKE_TRY_COMPILE_TARGET_TYPE=STATIC_LIBRARY"]
        lists += f"""
            target_sources(app PRIVATE "{BARE_METAL}/start.c")
            target_link_options(app PRIVATE -nostartfiles --specs=nano.specs "-T{BARE_METAL}/stock.ld")"""
    opening = "cmake_minimum_required(VERSION 3.13)\nproject(app C)\nadd_executable(app main.c)\n"
    (folder / "CMakeLists.txt").write_text(opening + lists)
    call("cmake", "-B", "build", *settings, folder=folder)
    return call("cmake", "--build", "build", "--verbose", folder=folder)


def run_on_a_cortex_m4(folder):
    emulator = ("qemu-system-arm", "-machine", "mps2-an386", "-display", "none", "-semihosting")
    call(*emulator, "-kernel", "build/app", folder=folder)
    rows = [line.split() for line in call("arm-none-eabi-objdump", "-t", "build/app", folder=folder).splitlines()]
    places = {(row[-1].partition(".")[0], row[-3]) for row in rows if row and row[-1].startswith("global_")}
    assert places == {("global_workspace", ".bss"), ("global_const_workspace", ".rodata")}


CMAKE_USE = "add_subdirectory(a)\nadd_subdirectory(b)\ntarget_link_libraries(app tvmgen_a tvmgen_b)"


def test_cmake_libraries_run_on_the_host_optimised_by_default(application, tmp_path):
    for name, module in application.items():
        module.export(tmp_path / name, format="cmake")
    commands = build(tmp_path, CMAKE_USE, "", cross=False).splitlines()
    call("build/app", folder=tmp_path)
    assert any("-O2" in command and "a_lib1.c" in command for command in commands)
    assert tvm_tiny.load(tmp_path / "a").report == application["a"].report


def test_cmake_libraries_run_cross_compiled(application, tmp_path, cortex_m_tools):
    for name, module in application.items():
        module.export(tmp_path / name, format="cmake")
    build(tmp_path, CMAKE_USE, f"{CORTEX_M4} -mfloat-abi=softfp -mfpu=fpv4-sp-d16 -Os -flto", cross=True)
    run_on_a_cortex_m4(tmp_path)


ZEPHYR_COMMANDS = """
    macro(zephyr_library_named name)
      set(current ${name})
      add_library(${name} STATIC)
      target_include_directories(${name} PRIVATE $<TARGET_PROPERTY:app,INCLUDE_DIRECTORIES>)
      set_property(TARGET app APPEND PROPERTY LINK_LIBRARIES ${name} m)
    endmacro()
    function(zephyr_library_sources)
      target_sources(${current} PRIVATE ${ARGN})
    endfunction()
    function(zephyr_include_directories)
      target_include_directories(app PRIVATE ${ARGN})
    endfunction()
"""


def test_zephyr_modules_configure_build_and_run(application, tmp_path, cortex_m_tools):
    kconfig = 'config REQUIRES_FULL_LIBC\n  bool "libc"\nconfig FPU\n  bool "FPU"\nconfig CPU_HAS_FPU\n  def_bool y\n'
    lists = ""
    for name, module in application.items():
        folder = module.export(tmp_path / name, format="zephyr")
        manifest = yaml.safe_load((folder / "zephyr/module.yml").read_text())
        assert manifest["name"] == f"tvmgen_{name}"
        kconfig += f'source "{folder / manifest["build"]["kconfig"]}"\n'
        lists += f"add_subdirectory({name}/{manifest['build']['cmake']})\n"
    (tmp_path / "Kconfig").write_text(kconfig)
    configuration = kconfiglib.Kconfig(str(tmp_path / "Kconfig"))
    enabled = [symbol.name for symbol in configuration.unique_defined_syms if symbol.str_value == "y"]
    assert {"REQUIRES_FULL_LIBC", "FPU"} < set(enabled) and not configuration.warnings
    settings = "".join(f"set(CONFIG_{name} y)\n" for name in enabled)
    # As with CONFIG_STACK_CANARIES and no FPU.
    flags = f"{CORTEX_M4} -Os -std=c99 -ffreestanding -fno-common -fstack-protector-all -Wdouble-promotion"
    build(tmp_path, ZEPHYR_COMMANDS + settings + lists, flags, cross=True)
    run_on_a_cortex_m4(tmp_path)


def test_fast_math_is_undone_by_gcc_and_refused_by_clang():
    b = Builder()
    x = b.input(np.float32([[np.nan, 1, np.inf]]))
    program = tvm_tiny.compile(b.model(b.IsNaN(b.Add(x, 1.0))), "host")._program
    (result,) = execute(program, [b.samples[x]], BuildOptions("gcc", "-Ofast")).outputs
    assert result.tolist() == [[True, False, False]]
    with pytest.raises(tvm_tiny.ToolchainError, match="-fno-fast-math"):
        execute(program, [b.samples[x]], BuildOptions("clang", flags=("-ffast-math",)))


ARDUINO_CORE = """
    #include <stdio.h>
    #define PROGMEM
    static struct {
      void begin(long) {}
      void print(const char* text) { fputs(text, stdout); }
      void print(long number) { printf("%ld", number); }
      void println(unsigned long number) { printf("%lu\\n", number); }
    } Serial;
    static unsigned long micros() { return 0; }
    static void delay(int) {}
    void setup(), loop();
    int main() { setup(); loop(); }
"""


@pytest.mark.parametrize("pooled", [False, True])
def test_an_arduino_library_and_its_example_run(tmp_path, pooled):
    options = {"workspace_pools": TWO_POOLS, "constant_pool": "qspi", "io_in_workspace": True}
    module = compiled(integer_model, module_name="a", **options) if pooled else integer_module()
    module.export(tmp_path, format="arduino")
    properties = configparser.ConfigParser()
    properties.read_string("[library]\n" + (tmp_path / "library.properties").read_text())
    required = {"name", "version", "author", "maintainer", "sentence", "paragraph", "url"}
    assert required <= set(properties["library"]) and (tmp_path / "src" / properties["library"]["includes"]).is_file()
    (tmp_path / "Arduino.h").write_text(ARDUINO_CORE)
    call("cc", *STRICT, "-std=gnu11", "-funsigned-char", "-c", *tmp_path.glob("src/*.c"), folder=tmp_path)
    sketch = ("-include", "Arduino.h", "-xc++", "examples/run_model/run_model.ino", "-xnone")
    call("c++", *STRICT, "-std=gnu++11", "-Isrc", *sketch, *tmp_path.glob("*.o"), folder=tmp_path)
    assert call("./a.out", folder=tmp_path).startswith("status 0,")


@pytest.mark.parametrize(
    ("flags", "sections"),
    [
        (["-DTEENSYDUINO=159", "-D__IMXRT1062__"], [".bss.noinit.tvm", ".progmem.tvm"]),
        (['-DTVM_TINY_WORKSPACE_SECTION=".dtcm"', '-DTVM_TINY_CONSTANT_SECTION=".qspi"'], [".dtcm", ".qspi"]),
    ],
)
def test_sections_can_be_chosen_and_a_teensy_keeps_weights_in_flash(tmp_path, flags, sections):
    call("cc", *flags, "-c", integer_module().export(tmp_path, format="arduino") / "src/a_lib0.c", folder=tmp_path)
    rows = [line.split() for line in call("objdump", "-t", "a_lib0.o", folder=tmp_path).splitlines()]
    assert sorted(row[-3] for row in rows if row and row[-1].startswith("global_")) == sections


@pytest.mark.parametrize(
    ("format", "file"), [("cmake", "CMakeLists.txt"), ("zephyr", "zephyr/Kconfig"), ("arduino", "library.properties")]
)
def test_a_library_replaces_itself_but_not_another_project(tmp_path, format, file):
    for _ in range(2):
        integer_module().export(tmp_path, format=format)
    with pytest.raises(tvm_tiny.InputError, match="would be lost"):
        compiled(integer_model).export(tmp_path, format=format)
    (tmp_path / file).write_text("mine")
    with pytest.raises(tvm_tiny.InputError, match="would be lost"):
        integer_module().export(tmp_path, format=format)
    assert (tmp_path / file).read_text() == "mine" and not list(tmp_path.rglob("default*"))


@pytest.mark.parametrize(("name", "format", "message"), [("m.tar", "cmake", "is a folder"), ("m", "so", "mlf, cmake")])
def test_a_wrong_format_or_path_is_refused(tmp_path, name, format, message):
    with pytest.raises(tvm_tiny.InputError, match=message):
        integer_module().export(tmp_path / name, format=format)
    assert not list(tmp_path.iterdir())
