"""The saved state of the `recipes` block. Its times are the scan's, which count stops of the daemon too."""

from dataclasses import dataclass, field


@dataclass
class Prompt:
    text: str
    waits: bool = True
    choices: list[str] = field(default_factory=list)
    answer: str | None = None


@dataclass
class StepProgress:
    """How far the present step has come."""

    began_s: float = 0.0
    stage: str = "new"
    stage_began_s: float = 0.0
    counted_s: float = 0.0
    points: list[tuple[float, float]] = field(default_factory=list)

    def enter(self, stage: str, now: float) -> None:
        self.stage, self.stage_began_s = stage, now


@dataclass
class RecipeRun:
    name: str
    text: str
    """The recipe's file as it was at the start, so that an edit before a restart does not change the run."""
    parameters: dict[str, str]
    started_s: float | None = None
    index: int = 0
    progress: StepProgress = field(default_factory=StepProgress)
    paused_s: float | None = None
    settled_s: float = 0.0
    """After a restart, no step is begun or judged before this time."""
    aborted: str | None = None
    """Who aborted it, from the command until the scan that carries it out."""
    marks_s: dict[str, float] = field(default_factory=dict)
    """When each named step was done."""
    endogenous_our: float | None = None
    permeability_before: float | None = None
    chlorine_ppm_h: float = 0.0


@dataclass
class Changes:
    """What a recipe has changed, and must put back."""

    setpoints: dict[str, tuple[bool | float, bool | float]] = field(default_factory=dict)
    """The value before the recipe, and the one that the recipe gave."""
    overrides: list[str] = field(default_factory=list)
    blocks: dict[str, bool] = field(default_factory=dict)
    """True for a block that the recipe holds, and False for one that it has started."""
    guard: str | None = None
    """What an operator must confirm before the blocks may start again."""


@dataclass
class Soak:
    """A chemical on the membrane. It stays there when its recipe is aborted."""

    chemical: str
    concentration_mg_l: float
    began_s: float
    counted_to_s: float


@dataclass
class RecipesState:
    run: RecipeRun | None = None
    prompt: Prompt | None = None
    changes: Changes = field(default_factory=Changes)
    soak: Soak | None = None
    failed: bool = False
    restarted: bool = False
