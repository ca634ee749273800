"""Reads YAML configs and `--set` overrides."""

import codecs
import copy
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from hulacli.config.messages import validate
from hulacli.config.schema import Config
from hulacli.errors import InputError, suggestion

LARGEST_CONFIG = 1_000_000
MOST_NODES = 20_000
DEEPEST_NESTING = 20
_LIMITS = f"the limit is {MOST_NODES:,} values, {DEEPEST_NESTING} levels deep"

_DATA_SUFFIXES = (".csv", ".tsv", ".dat", ".parquet", ".xlsx", ".dta", ".feather", ".gz", ".zip")

PATH_KEYS = ("data.path", "data.test", "data.design.path", "sampler.start", "sampler.preconditioner", "output")
_NOT_PATHS = {
    "data.path": ("-",),
    "data.test": ("-",),
    "sampler.start": ("mode",),
    "sampler.preconditioner": ("paper", "fisher"),
}
# Values that `--set` may replace by a block, as in covariance.factors=2.
_WHOLE_BLOCKS = (None, "full", "paper")


class _TooLarge(Exception):
    pass


class _Loader(yaml.SafeLoader):
    """Stops at the limits while it reads, before a huge config has taken seconds."""

    def get_token(self) -> Any:
        if self.tokens_taken > 3 * MOST_NODES:
            raise _TooLarge
        return super().get_token()

    def fetch_flow_collection_start(self, kind: Any) -> None:
        if self.flow_level > DEEPEST_NESTING:
            raise _TooLarge
        super().fetch_flow_collection_start(kind)


class _Builder:
    """Turns YAML nodes into dicts, lists and strings.

    Every scalar stays text, so labels such as `no` and `01` survive; the schema makes numbers where it wants them.
    """

    def __init__(self, origin: str) -> None:
        self.origin, self.nodes = origin, 0

    def fault(self, node: yaml.Node, message: str) -> InputError:
        return InputError(f"{self.origin}, line {node.start_mark.line + 1}: {message}")

    def build(self, node: yaml.Node, depth: int = 0) -> Any:
        self.nodes += 1 + (len(node.value) // 100 if isinstance(node, yaml.ScalarNode) else 0)
        if self.nodes > MOST_NODES or depth > DEEPEST_NESTING:
            raise self.fault(node, f"the config is too large once its aliases are expanded ({_LIMITS}).")
        if not node.tag.startswith("tag:yaml.org,2002:") or "python/" in node.tag:
            raise self.fault(node, f"the tag {node.tag} is not allowed. Put text that starts with ! in quotes.")
        if isinstance(node, yaml.SequenceNode):
            items = [self.build(item, depth + 1) for item in node.value]
            return [given.value if item is None else item for item, given in zip(items, node.value)]  # a label, NULL
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, depth)
        return None if node.tag.endswith(":null") else node.value

    def mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.fault(key, "a key has to be plain text.")
            built = self.build(value, depth + 1)
            if key.tag.endswith(":merge") and isinstance(built, dict):
                inherited |= built
            elif (name := key.value.strip()) in own:
                raise self.fault(key, f"the key '{name}' is repeated. Keep one of the two.")
            else:
                own[name] = built
        return inherited | own


def parse_yaml(text: str, origin: str) -> Any:
    try:
        root = yaml.compose(text, Loader=_Loader)
    except (_TooLarge, RecursionError):
        raise InputError(f"{origin}: the config is too large ({_LIMITS}).") from None
    except yaml.MarkedYAMLError as error:
        number = error.problem_mark.line if error.problem_mark else 0
        line = "".join(text.splitlines()[number : number + 1])
        hint = " Indent with spaces, not tabs." if "\t" in line else ""
        if line.startswith("```"):
            hint = " Remove the lines of backticks around the config."
        elif "{alt}" in line or "{task}" in line or "`" in line:
            hint = ' Put the expression in quotes, as in "{alt}_AV".'
        raise InputError(f"{origin}, line {number + 1}: not valid YAML: {error.problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{origin}: not a YAML text file: {str(error).splitlines()[0]}.") from None
    return None if root is None else _Builder(origin).build(root)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_CONFIG + 1)
    except OSError as error:
        hint = suggestion(str(path), map(str, path.parent.glob("*.y*ml")))
        if (path / "config.yaml").is_file():
            hint = f" That run's config is {path / 'config.yaml'}."
        raise InputError(f"Cannot read the config {path}: {error.strerror}.{hint}") from None
    if path.suffix.lower() in _DATA_SUFFIXES:
        raise InputError(f"{path} looks like data, not a config. `hula init {path}` writes a config for it.")
    if len(content) > LARGEST_CONFIG:
        raise InputError(f"{path} is larger than the limit for a config, {LARGEST_CONFIG:,} bytes. Is it the data?")
    try:
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the config as UTF-8.") from None
    # Text copied from a web page has no-break spaces where YAML needs plain ones.
    tree = parse_yaml(re.sub(r"(?m)(^ *|:)(\xa0+)", lambda match: match[0].replace("\xa0", " "), text), str(path))
    if not isinstance(tree, dict):
        raise InputError(f"{path} is not a config: it should hold blocks such as `data:` and `model:`.")
    return tree


def _anchor_paths(tree: dict[str, Any], folder: Path, keys: Sequence[str]) -> None:
    for key in keys:
        *blocks, leaf = key.split(".")
        block: Any = tree
        for name in blocks:
            block = block.get(name) if isinstance(block, dict) else None
        value = block.get(leaf) if isinstance(block, dict) else None
        if isinstance(value, str) and ("\0" in value or re.match(r"\w{2,}://", value)):
            raise InputError(f"{key}: {value!r} is not a local path. Download the file, or pipe it in with `path: -`.")
        if isinstance(value, str | Path) and value not in _NOT_PATHS.get(key, ()):
            block[leaf] = os.path.normpath(folder / os.path.expanduser(value))  # noqa: PTH111 (never raises)


def _override(tree: dict[str, Any], setting: str) -> None:
    key, equals, text = setting.partition("=")
    *blocks, leaf = key.strip().split(".")
    if not equals or not leaf:
        raise InputError(f"--set {setting}: write key.path=value, as in --set sampler.seed=1.")
    for depth, name in enumerate(blocks, 1):
        if tree.get(name) in _WHOLE_BLOCKS:
            tree[name] = {}
        if not isinstance(tree[name], dict):
            block = ".".join(blocks[:depth])
            raise InputError(
                f"--set {key}: {block} is {tree[name]!r:.80}, which has no keys and would be lost. Give all of it "
                f"anew, with --set {block}=..."
            )
        tree = tree[name]
    tree[leaf] = text if text == "-" else parse_yaml(text, f"--set {key}")


def load_tree(
    source: str | Path | Mapping[str, Any], overrides: Sequence[str] = (), path_keys: Sequence[str] = PATH_KEYS
) -> dict[str, Any]:
    """The config as nested dicts with absolute paths: a file's are relative to it, the others to the current folder."""
    if isinstance(source, Mapping):
        tree = copy.deepcopy(dict(source))
    else:
        tree = read_yaml(Path(source))
        _anchor_paths(tree, Path(source).resolve().parent, path_keys)
    for setting in overrides:
        _override(tree, setting)
    _anchor_paths(tree, Path.cwd(), path_keys)
    return tree


def config_name(source: str | Path | Mapping[str, Any]) -> str:
    return "config" if isinstance(source, Mapping) else str(source)


def load_config(source: str | Path | Mapping[str, Any], overrides: Sequence[str] = ()) -> Config:
    return validate(Config, load_tree(source, overrides), config_name(source))
