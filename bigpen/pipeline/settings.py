"""Everything that decides a run's results, checked before any work starts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from bigpen.engine.folder import file_stamp
from bigpen.errors import check_number, require
from bigpen.selection.resampling import check_plan

DEFAULT_FWER = 0.05
DEFAULT_PERMUTATIONS = 20
DEFAULT_COMPONENTS = 12
PUBLISHED_COMPONENTS = 5


def as_names(names: str | int | Sequence[Any] | None) -> tuple[str, ...]:
    """Names from a list, or from one comma-separated string."""
    items = str(names).split(",") if isinstance(names, str | int) else list(() if names is None else names)
    return tuple(dict.fromkeys(str(item).strip() for item in items if str(item).strip()))


@dataclass(frozen=True)
class Analysis:
    """Which samples and variants are analysed, and what is adjusted for."""

    adjust: tuple[str, ...] = ()
    interact: str | None = None
    reference: str | None = None
    ancestry_pcs: int = 0
    maf: float = 0.01
    max_missing: float = 0.05
    hwe: float = 1e-6
    max_sample_missing: float = 1.0
    chromosomes: tuple[str, ...] = ()
    keep: str | Path | None = None
    remove: str | Path | None = None
    allow_heavy_filtering: bool = False

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "Analysis":
        """From those of a public function's arguments that are named like these fields."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def __post_init__(self) -> None:
        for name in ("adjust", "chromosomes"):
            object.__setattr__(self, name, as_names(getattr(self, name)))
        check_number("--ancestry-pcs", self.ancestry_pcs, 0, 100, whole=True)
        check_number("--maf", self.maf, 0, 0.5)
        for name in ("max_missing", "hwe", "max_sample_missing"):
            check_number("--" + name.replace("_", "-"), getattr(self, name), 0, 1)
        require(
            self.reference is None or self.interact,
            "--reference names a level of --interact, which is not given.",
        )
        for name in ("keep", "remove"):
            path = getattr(self, name)
            require(path is None or Path(path).is_file(), f"--{name} {path} is not a file.")
            object.__setattr__(self, name, path and str(Path(path).resolve()))

    def file_stamps(self) -> list[Any]:
        return [file_stamp(path) for path in (self.keep, self.remove) if path]


@dataclass(frozen=True)
class Tuning:
    """The calibrated preset's constants; benchmarks/tuning.py compares others."""

    gene_share: float = 0.3  # of the study's error, given to gene blocks
    l1_ratio: float = 0.0
    boundary_frequency: float = 0.5  # how often a block as strong as the null's best is selected
    variant_candidates: int = 16
    gene_candidates: int = 5
    shallow_depths: tuple[int, ...] = (1, 5)  # leading components that are also tested on their own


@dataclass(frozen=True)
class Selection:
    """How findings are selected."""

    preset: str = "calibrated"
    resampling: str = "bootstrap"
    resamples: int = 100
    permutations: int = DEFAULT_PERMUTATIONS
    fwer: float | None = DEFAULT_FWER
    fdr: float | None = None
    holdout: float = 0.0
    components: int = DEFAULT_COMPONENTS
    seed: int = 0
    tuning: Tuning = Tuning()

    @classmethod
    def with_defaults(
        cls,
        preset: str,
        permutations: int | None = None,
        components: int | None = None,
        fwer: float | None = None,
        fdr: float | None = None,
        **others: Any,
    ) -> "Selection":
        """Fill in what the preset decides: the published one has no permutations and no error level."""
        if permutations is None:
            permutations = 0 if preset == "published" else DEFAULT_PERMUTATIONS
        if components is None:
            components = PUBLISHED_COMPONENTS if preset == "published" else DEFAULT_COMPONENTS
        if preset != "published" and fwer is None and fdr is None:
            fwer = DEFAULT_FWER
        return cls(
            preset=preset, permutations=permutations, components=components, fwer=fwer, fdr=fdr, **others
        )

    def __post_init__(self) -> None:
        require(
            self.preset in ("calibrated", "published"),
            f"--preset is calibrated or published, not {self.preset!r}.",
        )
        check_number("--resamples", self.resamples, 2, 10_000, whole=True)
        check_plan(self.resampling, self.resamples)
        check_number("--permutations", self.permutations, 0, 100_000, whole=True)
        check_number("--holdout", self.holdout, 0, 0.9)
        check_number("--components", self.components, 1, 50, whole=True)
        check_number("--seed", self.seed, 0, whole=True)
        require(self.fwer is None or self.fdr is None, "Give --fwer or --fdr, not both.")
        for flag, level in (("fwer", self.fwer), ("fdr", self.fdr)):
            if level is not None:
                check_number(f"--{flag}", level, 1e-6, 1)
                needed = max(1, math.ceil(1 / level - 1e-9) - 1)
                require(
                    self.permutations >= needed,
                    f"--{flag} {level:g} needs at least {needed} permutations, and --permutations is "
                    f"{self.permutations}.",
                )

    @property
    def is_published(self) -> bool:
        return self.preset == "published"


def as_record(*parts: Analysis | Selection) -> dict[str, Any]:
    return {name: value for part in parts for name, value in asdict(part).items()}
