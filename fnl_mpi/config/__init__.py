"""The TOML file as typed, frozen settings."""

from fnl_mpi.config.load import load_config, parse_config
from fnl_mpi.config.settings import (
    MAX_L,
    MAX_NSIDE,
    ChannelSettings,
    Config,
    EstimatorSettings,
    FilterSettings,
    MonteCarloSettings,
    ParallelSettings,
)
from fnl_mpi.config.sources import BeamSource, MapSource, MaskSource, SpectrumSource

__all__ = [
    "MAX_L",
    "MAX_NSIDE",
    "BeamSource",
    "ChannelSettings",
    "Config",
    "EstimatorSettings",
    "FilterSettings",
    "MapSource",
    "MaskSource",
    "MonteCarloSettings",
    "ParallelSettings",
    "SpectrumSource",
    "load_config",
    "parse_config",
]
