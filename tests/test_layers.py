import re
from dataclasses import is_dataclass

from hulacli.samplers.base import Sampler
from hulacli.samplers.registry import METHODS
from tests.support import ROOT

LAYERS = [
    "errors",
    "numerics",
    "config",
    "data",
    "plugin",
    "models",
    "samplers",
    "analysis",
    "runs",
    "reports",
    "datasets",
    "api",
    "cli",
]


def test_imports_point_down():
    upward = []
    for path in (ROOT / "hulacli").rglob("*.py"):
        layer = path.relative_to(ROOT / "hulacli").parts[0].removesuffix(".py")
        if not layer.startswith("__"):
            imported = re.findall(r"^\s*(?:from|import) hulacli\.(\w+)", path.read_text("utf-8"), re.MULTILINE)
            upward += [(path.name, other) for other in imported if LAYERS.index(other) > LAYERS.index(layer)]
    assert not upward


def test_samplers_are_given_their_parts_and_keep_their_state_in_records():
    for method in METHODS.values():
        assert method.__bases__ == (Sampler,)
        assert is_dataclass(method.Tuning) and is_dataclass(method.Chain)


def test_geometry_knows_no_method_and_only_a_kernel_knows_itself():
    def importers(module, folder):
        paths = (ROOT / "hulacli" / folder).rglob("*.py")
        return {path for path in paths if f"from hulacli.{module}" in path.read_text("utf-8")}

    assert importers("samplers.integrated", "samplers") and not importers("samplers.integrated", "samplers/geometry")
    for kernel in ("logit", "probit"):
        assert importers(f"models.choice.{kernel}", "") == importers(
            f"models.choice.{kernel}", f"models/choice/{kernel}"
        )
