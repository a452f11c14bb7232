import json
import re
import subprocess
import sys

from folders import EXAMPLES


def run(script, *arguments):
    done = subprocess.run([sys.executable, EXAMPLES / script, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_demo_classifies_its_sentences_with_all_three_weight_formats(cortex_m_tools):
    printed = run("embbert/demo.py")
    for expected in ("GetWeather", "BookRestaurant", "AddToPlaylist", "RateBook", "PASSED", "block-sparse", "codebook"):
        assert expected in printed
    assert printed.count(" attention") == 4 and "general: matmul" not in printed


def test_embbert_keeps_its_accuracy_within_its_memory(shared, cortex_m_tools):
    figures = json.loads(run("embbert/evaluate.py", shared / "data/snips").splitlines()[-1])
    assert figures["accuracy"] >= max(97.5, figures["float_accuracy"] - 0.5)
    assert figures["ram_bytes"] <= 112 * 1024 and figures["flash_bytes"] <= 440 * 1024


def test_the_keyword_spotter_becomes_verified_sources(shared, cortex_m_tools, tmp_path):
    printed = run("keyword_spotting/build_firmware.py", shared / "models/mlperf-tiny/kws_ref_model.tflite", tmp_path)
    assert "PASSED" in printed and "tvmgen_kws_run" in (tmp_path / "codegen/host/include/tvmgen_kws.h").read_text()


def test_tinyformer_keeps_its_accuracy_within_its_memory(shared, cortex_m_tools):
    figures = json.loads(run("tinyformer/evaluate.py", shared / "data/cifar10", "--images", "300").splitlines()[-1])
    assert figures["accuracy"] >= max(80, figures["float_accuracy"] - 2)
    assert figures["ram_bytes"] <= 120 * 1024 and figures["flash_bytes"] <= 1024 * 1024


def test_the_story_writer_keeps_its_figures(shared, cortex_m_tools):
    printed = run("microllm/evaluate.py", shared / "data/tinystories", "--compare")
    figures = json.loads(printed.splitlines()[-1])
    assert figures["perplexity"] <= 1.05 * figures["float_perplexity"]
    assert figures["weight_bytes"] <= 0.06 * figures["float_weight_bytes"]
    assert figures["ram_bytes"] <= 256 * 1024 and figures["flash_bytes"] <= 1024 * 1024
    assert float(re.search(r"That is ([\d.]+)%", printed)[1]) <= 60


def test_a_story_is_written_on_the_cortex_m4(cortex_m_tools):
    story = run("microllm/write_story.py", "One day", "--target", "cortex-m4").split("cortex-m4:")[0]
    assert story.startswith("One day") and len(set(story.split())) > 20 and " the " in story
