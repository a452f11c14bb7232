"""The JSON report as one HTML page, with no script and nothing to fetch."""

import math
from collections.abc import Mapping, Sequence

from .markup import Markup, element
from .pictures import Record, Timeline, arena_picture, cost_picture, short_count
from .tables import duration

_ARENA_HEIGHT, _LEAST_POOL_HEIGHT, _COST_HEIGHT = 340, 72, 72

_HEAD = Markup("""<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --ink: #1b222c; --dim: #596373; --rule: #dfe3e9;
  --blue: #3f7fd1; --amber: #e0951c; --green: #2a9d76; --purple: #9463cc; --red: #d4523f; --grey: #8b95a5; }
@media (prefers-color-scheme: dark) {
  :root { --page: #12161c; --card: #1b212a; --ink: #e5e9ef; --dim: #9ca7b6; --rule: #323b48; } }
body { margin: 0 auto; max-width: 1200px; padding: 24px 20px; background: var(--page); color: var(--ink);
  font: 14px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums; }
a { color: var(--blue); }
h1 { margin: 0; font-size: 24px; overflow-wrap: anywhere; }
h2 { margin: 0; font-size: 15px; }
h3 { margin: 12px 0 2px; font-size: 13px; }
p { margin: 2px 0 8px; color: var(--dim); overflow-wrap: anywhere; }
section { margin-top: 14px; padding: 14px 18px; background: var(--card); border: 1px solid var(--rule);
  border-radius: 8px; min-width: 0; }
.totals { display: grid; grid-template-columns: repeat(auto-fit, minmax(240px, 1fr)); column-gap: 14px; }
.figure { font-size: 24px; font-weight: 600; }
.figure small { font-size: 13px; font-weight: 400; color: var(--dim); }
.stack { display: flex; height: 8px; margin: 6px 0 8px; background: var(--rule); border-radius: 4px; overflow: hidden; }
.stack span, .key, .bar { background: var(--colour); }
.part { display: flex; justify-content: space-between; gap: 12px; font-size: 13px; overflow-wrap: anywhere; }
.part span + span { flex: none; }
.key { display: inline-block; width: 10px; height: 10px; margin-right: 6px; border-radius: 2px; }
.legend > span { margin-right: 16px; font-size: 13px; }
.activation, .cost { --colour: var(--blue); } .scratch, .general { --colour: var(--amber); }
.input, .constant { --colour: var(--green); } .output { --colour: var(--purple); }
.error { --colour: var(--red); } .other { --colour: var(--grey); }
.scroll { overflow-x: auto; }
svg { display: block; width: 100%; min-width: 760px; font-size: 11px; }
svg rect { fill: var(--colour); } svg text { fill: var(--ink); }
.buffer rect { fill-opacity: .42; stroke: var(--colour); } .buffer:hover rect { fill-opacity: .85; }
.grid line { stroke: var(--rule); } .grid text { fill: var(--dim); }
.limit { stroke: var(--dim); stroke-dasharray: 4 4; }
svg .target { fill: transparent; } a:hover .target { fill: var(--rule); }
table { width: 100%; min-width: 900px; border-collapse: collapse; font-size: 13px; }
th, td { padding: 5px 8px; border-bottom: 1px solid var(--rule); text-align: left; vertical-align: top; }
th { color: var(--dim); font-weight: 600; white-space: nowrap; }
tr:target, tbody tr:hover { background: var(--page); } tr:target { outline: 2px solid var(--blue); }
.number { text-align: right; white-space: nowrap; } .dim { color: var(--dim); }
.name { display: -webkit-box; -webkit-box-orient: vertical; -webkit-line-clamp: 2; overflow: hidden;
  min-width: 150px; max-width: 300px; overflow-wrap: anywhere; }
tr:target .name { display: block; }
.measured { width: 96px; } .bar { height: 4px; margin: 1px 0 0 auto; border-radius: 2px; }
.tag { margin-right: 6px; padding: 0 5px; border: 1px solid var(--colour); border-radius: 4px; font-size: 11px; }
</style>""")


def render_page(report: Record) -> str:
    where = report["target"] + (f" on {report['board']}" if report["board"] else "")
    count = len(report["layers"])
    body = [
        element("h1", f"Module {report['module_name']}"),
        element("p", f"{count:,} layer{'s' * (count != 1)}, compiled by tvm_tiny for {where}. Sizes are in bytes."),
        element("div", _ram(report), _flash(report), _work(report), _accuracy(report), class_="totals"),
        _arena(report),
        _layers(report),
    ]
    head = element("head", _HEAD, element("title", f"{report['module_name']} for {where}: tvm_tiny report"))
    return "<!DOCTYPE html>\n" + element("html", head, element("body", body), lang="en") + "\n"


def _ram(report: Record) -> Markup:
    text_bytes = report["cache_bytes"] + report["text_state_bytes"]
    parts = {
        "activation": ("Arena", report["arena_bytes"]),
        "input": ("Inputs and outputs", report["io_bytes"]),
        **({"constant": ("Cache and text", text_bytes)} if text_bytes else {}),
        "other": ("Stack, estimated", report["estimated_stack_bytes"]),
    }
    return _total("RAM", f"{report['ram_bytes']:,}", parts, report["ram_budget_bytes"])


def _flash(report: Record) -> Markup:
    parts = {
        "constant": ("Constants", report["constant_bytes"]),
        **({"input": ("Tokenizer", report["tokenizer_bytes"])} if report["tokenizer_bytes"] else {}),
        "other": ("Code, estimated", report["estimated_code_bytes"]),
    }
    return _total("Flash", f"{report['flash_bytes']:,}", parts, report["flash_budget_bytes"])


def _work_unit(report: Record) -> str:
    return "instructions" if report["estimated_cycles"] is None else "cycles"


def _work(report: Record) -> Markup:
    unit, milliseconds = _work_unit(report), report["estimated_milliseconds"]
    tuned, general = (
        sum(layer[f"estimated_{unit}"] for layer in report["layers"] if layer["general"] == is_general)
        for is_general in (False, True)
    )
    parts = {"cost": ("Tuned kernels", tuned), "general": ("TVM's general path", general)}
    title = "Modelled cycles, no wait states" if unit == "cycles" else "Instructions, estimated"
    time = None if milliseconds is None else element("small", f" {duration(milliseconds, report['clock_mhz'])}")
    return _total(title, [short_count(tuned + general), time], parts, None)


def _total(title: str, figure: object, parts: Mapping[str, tuple[str, int]], budget: int | None) -> Markup:
    used = sum(amount for _, amount in parts.values())
    whole = max(budget or 0, used, 1)
    share = element("small", f" {used / budget:.0%} of {budget:,}") if budget else None
    stack = [element("span", class_=kind, style=_width(amount, whole)) for kind, (_, amount) in parts.items()]
    rows = [_part([_key(kind), label], f"{amount:,}") for kind, (label, amount) in parts.items() if amount]
    heading = [element("h2", title), element("div", figure, share, class_="figure")]
    return element("section", heading, element("div", stack, class_="stack"), rows)


def _accuracy(report: Record) -> Markup:
    accuracy, title = report["accuracy"], element("h2", "Relative error")
    if accuracy is None or accuracy["failure"]:
        reason = accuracy["failure"] if accuracy else "It takes calibration samples, or a verification's result."
        return element("section", title, element("div", "Not measured", class_="figure dim"), element("p", reason))
    measured = [(step, layer) for step, layer in enumerate(report["layers"]) if layer["error"] is not None]
    errors = [output["error"] for output in accuracy["outputs"]] or [layer["error"] for _, layer in measured[-1:]]
    if accuracy["outputs"]:
        verdict = f" {'within' if max(errors) <= accuracy['tolerance'] else 'FAILS'} {accuracy['tolerance']:g}"
    else:
        verdict = " at the last layer"
    figure = element("div", f"{max(errors):.3g}", element("small", verdict), class_="figure") if errors else None
    rows = [_part(f"{accuracy['source'].capitalize()} samples", f"{accuracy['samples']:,}")]
    rows += [
        _part(f"Top-1 agreement, {output['name']}", f"{output['top1_agreement']:.1%}")
        for output in accuracy["outputs"]
        if output["top1_agreement"] is not None
    ]
    if grown := [(step, layer) for step, layer in measured if layer["error"] > layer["input_error"]]:
        step, _ = max(grown, key=lambda pair: pair[1]["error"] - pair[1]["input_error"])
        rows.append(_part("Grows most in", element("a", f"layer {step}", href=f"#layer-{step}")))
    return element("section", title, figure, rows)


def _arena(report: Record) -> Markup:
    kinds = {buffer["kind"] for pool in report["pools"] for buffer in pool["buffers"]}
    timeline = Timeline(report["layers"], has_ends="output" in kinds)
    names = [kind for kind in ("activation", "scratch", "input", "output") if kind in kinds]
    text = (
        f"{report['arena_bytes']:,} bytes; no packing could take under {report['arena_lower_bound_bytes']:,}. Layers "
        "run from left to right. Boxes meet mid-layer where it writes over its input. Point at a box for details."
    )
    pictures = []
    for pool in report["pools"]:
        if pool["buffers"]:
            height = max(_ARENA_HEIGHT * pool["size_bytes"] // max(report["arena_bytes"], 1), _LEAST_POOL_HEIGHT)
            pictures.append(element("h3", f"{pool['name']}: {pool['size_bytes']:,} bytes"))
            pictures.append(arena_picture(pool, timeline, height))
    return element(
        "section",
        element("h2", "The arena over time"),
        element("p", text if kinds else "This model needs no arena."),
        element("div", [element("span", _key(kind), kind.capitalize()) for kind in names], class_="legend"),
        element(
            "div",
            pictures,
            element("h3", f"Estimated {_work_unit(report)}"),
            cost_picture(timeline, _COST_HEIGHT, _work_unit(report)),
            class_="scroll",
        ),
    )


def _layers(report: Record) -> Markup:
    layers: Sequence[Record] = report["layers"]
    columns = {
        "constant_bytes": ("Constants", "constant", ","),
        "scratch_bytes": ("Scratch", "scratch", ","),
        "estimated_instructions": ("Est. instr.", "cost", ","),
        **({"estimated_cycles": ("Est. cycles", "cost", ",")} if _work_unit(report) == "cycles" else {}),
    }
    remark = "A constant that layers share counts for the first."
    if any(layer["error"] is not None for layer in layers):
        columns["error"] = ("Error", "error", ".3g")
        remark += " An error is the relative L2 error of the layer's result, so it includes what earlier layers lost."
    largest = {key: max((x[key] for x in layers if x[key] and x[key] < math.inf), default=1) for key in columns}
    heads = [element("th", "#", class_="number"), *(element("th", head) for head in ("Layer", "Kernel", "Weights"))]
    heads += [element("th", head, class_="number") for head, _, _ in columns.values()]
    rows = []
    for step, layer in enumerate(layers):
        tag = element("span", "general", class_="tag general", title="Slower than a tuned kernel")
        cells = [
            element("td", step, class_="number dim"),
            element("td", element("div", layer["name"], class_="name", title=layer["name"])),
            element("td", tag if layer["general"] else None, layer["kernel"]),
            element("td", layer["weight_format"]),
            *(_measure(layer[key], largest[key], kind, style) for key, (_, kind, style) in columns.items()),
        ]
        rows.append(element("tr", cells, id=f"layer-{step}"))
    table = element("table", element("thead", element("tr", heads)), element("tbody", rows))
    return element("section", element("h2", "Layers"), element("p", remark), element("div", table, class_="scroll"))


def _measure(value: float | None, largest: float, kind: str, style: str) -> Markup:
    if not value:
        return element("td", None if value is None else "0", class_="number measured dim")
    bar = element("div", class_=f"bar {kind}", style=_width(min(value, largest), largest))
    return element("td", format(value, style), bar, class_="number measured")


def _part(label: object, value: object) -> Markup:
    return element("div", element("span", label), element("span", value), class_="part")


def _key(kind: str) -> Markup:
    return element("span", class_=f"key {kind}")


def _width(amount: float, whole: float) -> str:
    return f"width:{amount / whole:.1%}"
