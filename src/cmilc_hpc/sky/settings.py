"""What describes a simulated sky."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Galaxy:
    """The foregrounds, by the keys of the config. Each spectral parameter is a mean and its scatter over the sky."""

    model: str = "synthetic"
    galaxy_seed: int = 0
    beta_dust: tuple[float, float] = (1.54, 0.04)
    temp_dust_k: tuple[float, float] = (21.0, 2.0)
    beta_sync: tuple[float, float] = (-3.0, 0.06)
    layers: int = 6
    presets: tuple[str, ...] = ("d1", "s1")
    origin: str = ""


@dataclass(frozen=True)
class Sky:
    """The CMB and noise of a simulated dataset. `lensing` scales the lensing B modes."""

    r: float = 0.0
    seed: int = 1
    lensing: float = 1.0
    splits: bool = False
