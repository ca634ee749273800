"""Picks the reshaping that a config asks for."""

from hulacli.config.data import DataConfig
from hulacli.data.surveys.design_file import DesignJoin
from hulacli.data.surveys.qualtrics import Profiles
from hulacli.data.surveys.tasks import Tasks
from hulacli.data.tables.sources import Source


def in_tidy_form(source: Source, config: DataConfig) -> Source:
    """The table that `config.tidy()` describes."""
    if source.reshaped:
        return source
    tidy = Tasks(source, config) if config.by_task else source
    if config.design:
        return DesignJoin(tidy, config, source.design or Source(str(config.design.path)))
    return Profiles(tidy, config) if config.layout == "qualtrics" else tidy
