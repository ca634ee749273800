import pytest

from hulacli.config.loading import load_config
from hulacli.errors import InputError
from hulacli.models.registry import checked_spec

TEXT = """\
data:
  path: sub/données.csv
  choice: mode
model:
  alternatives: [no, on, 01, NULL, None, NA]
  prior: {coefficient_variance: 1e-6}
"""


@pytest.fixture
def load(tmp_path):
    def loaded(content, *overrides):
        path = tmp_path / "config.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        config = load_config(path, overrides)
        return config, checked_spec(config.model, str(path))[1]

    return loaded


def test_labels_stay_text_and_paths_follow_the_config(load, tmp_path, monkeypatch):
    config, spec = load(TEXT)
    assert spec.alternatives == ["no", "on", "01", "NULL", "None", "NA"] and spec.prior.coefficient_variance == 1e-6
    assert config.data.path == str(tmp_path / "sub" / "données.csv")
    monkeypatch.chdir(tmp_path.parent)
    assert load(TEXT, "data.path=other.csv")[0].data.path == str(tmp_path.parent / "other.csv")


@pytest.mark.parametrize(
    "content",
    [TEXT.encode("utf-8-sig"), TEXT.encode("utf-16"), TEXT.replace("\n", "\r\n"), TEXT.replace("\n", "\r")]
    + ["---\n" + TEXT.replace("\n", "  # note\n"), TEXT.replace(": ", ":\xa0").replace("  ", "\xa0\xa0")],
    ids=["bom", "utf-16", "crlf", "cr", "comments", "no-break spaces"],
)
def test_a_way_of_saving_gives_the_clean_config(load, content):
    assert load(content) == load(TEXT)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12))
FAULTS = {
    "line 2: not UTF-8": TEXT.encode("cp1252"),
    "Indent with spaces": TEXT.replace("  choice", "\tchoice"),
    "backticks around the config": f"```yaml\n{TEXT}```\n",
    "is not a config": "",
    "line 7: the key 'data' is repeated": TEXT + "data: {}\n",
    "sampler.tau: unknown key. Did you mean 'step_size'?": TEXT + "sampler: {tau: 1}\n",
    "Did you mean 'choice'?": TEXT.replace("choice", "choise"),
    "model.where: unknown key here. It belongs under 'data'": TEXT + "  where: x > 1\n",
    "Put the expression in quotes": TEXT + "  available: {alt}_AV\n",
    'as in "{alt}"': TEXT + "  attributes:\n    price: {alt}\n",
    "an expression that has a comma": TEXT + "  characteristics: {low: min(a, b)}\n",
    "a list in brackets": "model: {alternatives: A B}\n",
    "'x' is listed twice": TEXT + "  attributes: [x, x]\n",
    "there is no encoding": "data: {encoding: rot13}\n",
    "is not a local path": "data: {path: 's3://bucket/data.parquet'}\n",
    "can be standard input": "data: {path: '-', test: '-'}\n",
    "is not allowed": "data: !!python/object/apply:print [1]\n",
    "aliases are expanded": BOMB,
    "once its aliases": "a: &a [*a]\n",
    "20 levels deep": "a: " + "[" * 100_000,
    "limit for a config": "#" * 1_000_001,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(load, message):
    with pytest.raises(InputError) as caught:
        load(FAULTS[message])
    assert message in str(caught.value)


def test_set_never_discards_a_value_to_make_room_for_a_key():
    tree = {"model": {"available": "av_{alt}", "covariance": "full"}}
    assert load_config(tree, ["model.covariance.factors=2"]).model["covariance"] == {"factors": "2"}
    with pytest.raises(InputError, match="model.available is 'av_{alt}'"):
        load_config(tree, ["model.available.C=av_C"])
