"""YAML means what it seems to, in both directions, and its size is bounded."""

import time

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from ruamel.yaml import YAML

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.load import read_config, validate
from cmilc_hpc.io.yaml_text import dump_yaml, parse_yaml

pytestmark = pytest.mark.filterwarnings("error")

SKY = "datasets: {a: {instrument: litebird, sky: {nside: 64}}}\n"
TEXTS = ["no", "On", "y", "2024-01-15", "2024_01", "010", "0x1f", "0o7", "1:30", "=", ".inf"]


def ladder(first, rung):
    """Return ten lines, each with nine aliases of the one before."""
    rungs = [f"a{n}: &a{n} " + rung([f"*a{n - 1}"] * 9) for n in range(1, 10)]
    return "\n".join([f"a0: &a0 {first}", *rungs])


BOMBS = {
    "lists": ladder("[x]", lambda aliases: f"[{', '.join(aliases)}]"),
    "empty lists": ladder("[]", lambda aliases: f"[{', '.join(aliases)}]"),
    "mappings": ladder("{x: 1}", lambda aliases: "{" + ", ".join(f"k{n}: {a}" for n, a in enumerate(aliases)) + "}"),
    "long text": f"a: &a {'x' * 10_000}\nb: [{'*a, ' * 1000}]",
    "recursive list": "a: &a [*a]",
    "recursive mapping": "a: &a {b: *a}",
    "deep": "a: " + "[" * 100 + "]" * 100,
    "merges": ladder("{x: 1}", lambda aliases: f"{{<<: [{', '.join(aliases)}]}}"),
    "recursive merge": "a: &a {<<: *a}",
    "very deep": "a: " + "[" * 100_000,
    "very deep blocks": "- " * 100_000,
}


@pytest.mark.parametrize("head", ["", "\ufeff", "%YAML 1.1\n---\n"])
def test_scalars(head):
    assert parse_yaml(f"{head}[1e-3, -2, 1., true, ~, '1', !!str 2]", "c") == [0.001, -2, 1.0, True, None, "1", "2"]
    assert parse_yaml(head + "".join(f"- {text}\n" for text in TEXTS), "c") == TEXTS
    assert list(parse_yaml(head + "{1: a, 1.10: b, true: c, null: d}", "c")) == ["1", "1.10", "true", "null"]


def test_the_schema_reads_text_by_what_it_expects():
    config = validate(parse_yaml(SKY + "lmax: 010\noutdir: 010\noutputs: {residual_maps: yes}", "c"), "c")
    assert (config.lmax, config.outdir, config.outputs.residual_maps) == (10, "010", True)


def test_anchors_and_merge_keys():
    text = "a: &a {x: 1, y: 1}\nb: &b {<<: *a, y: 2, z: 2}\nc: {x: 3, <<: [*b, *a]}\nd: *a"
    assert parse_yaml(text, "c") == yaml.safe_load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: &a {x: 1}\nb:\n  <<: *a\n  y: 1\n  y: 2", "line 5.*'y' is given twice"),
        ("1: a\n'1': b", "line 2.*given twice"),
        ("a: {freq}.fits", "single quotes"),
        ("a: {{freq}}", "used as a key"),
        ("a: !env HOME", "tag '!env'"),
        ("<<: 1", "section to merge"),
        ("a: \x01", "plain text"),
        ("%YAML 1.7\n---\na: 1", "not valid YAML"),
    ],
)
def test_faulty_text(text, message):
    with pytest.raises(CmilcError, match=f"^c.*{message}.*$"):
        parse_yaml(text, "c")


@pytest.mark.parametrize("kind", BOMBS)
def test_oversized_text_is_refused_at_once(kind):
    start = time.process_time()
    with pytest.raises(CmilcError, match="^c: too large"):
        parse_yaml(BOMBS[kind], "c")
    assert time.process_time() - start < 3


@pytest.mark.parametrize("kind", list(BOMBS)[:7])
def test_oversized_values_from_another_loader_are_refused(kind):
    with pytest.raises(CmilcError, match="^c: too large"):
        validate(yaml.safe_load(BOMBS[kind]), "c")


def test_a_long_text_is_not_read_past_the_limit(monkeypatch):
    monkeypatch.setattr("cmilc_hpc.io.yaml_text.MAX_VALUES", 100)
    with pytest.raises(CmilcError, match="^c: too large"):
        parse_yaml("- x\n" * 200 + "- not: [YAML", "c")


def test_thousands_of_files_are_not_too_many():
    maps = {"total": [f"/some/long/path/{'x' * 80}/{n}.fits" for n in range(200)]}
    raw = {"datasets": {f"d{n}": {"instrument": "mine.csv", "maps": maps} for n in range(15)}}
    assert len(validate(parse_yaml(dump_yaml(raw), "c"), "c").datasets) == 15


def test_files_are_merged_as_they_are_written(tmp_path):
    for name, text in {"a": "p: {x: 1, y: 2}", "b": "p: {y: 3}", "empty": "# nothing", "list": "- 1"}.items():
        (tmp_path / name).write_text(text)
    assert read_config([tmp_path / name for name in ("a", "b", "empty")], {"q": 4}) == {"p": {"x": 1, "y": 3}, "q": 4}
    with pytest.raises(CmilcError, match="list: a config needs"):
        read_config([tmp_path / "a", tmp_path / "list"])


def test_layout_of_a_dump():
    value = {"z": "été", "a": (1, 1e-5, "no"), "m": [{"b": None, "a": True}]}
    assert dump_yaml(value) == "z: été\na: [1, 1.0e-05, 'no']\nm:\n  - b: null\n    a: true\n"


WORDS = st.text() | st.sampled_from(
    [*TEXTS, "1e3", "<<", "~", "a: b", "a?b", "{freq}", "null", "_", "_1", "a:\tb", "\xa0\u200b"]
)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | WORDS


@given(
    st.dictionaries(
        WORDS,
        st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner), max_leaves=6),
        max_size=4,
    )
)
def test_every_reader_agrees_on_a_dump(value):
    text = dump_yaml(value)
    assert parse_yaml(text, "c") == yaml.safe_load(text) == YAML(typ="safe", pure=True).load(text) == value
