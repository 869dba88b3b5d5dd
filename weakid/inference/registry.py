"""What every robust test offers, and the one registry from which `method=` picks them.

Tests, sets, regions, the summary, power and the bootstrap all find their tests here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from weakid import thresholds
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError, check_options, choose
from weakid.inference.reliability import large_sample_cautions
from weakid.inference.testers.guarded import UninformativeTester
from weakid.inference.testers.tester import Tester
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import MomentProblem, Problem
from weakid.storage.records import stored

_Class = TypeVar("_Class", bound="type[RobustTest]")


TESTS: dict[str, type[RobustTest]] = {}


def robust_method(cls: _Class) -> _Class:
    """Make a class the test that `method` names by its `key`, and let it be stored."""
    TESTS[cls.key] = cls
    return stored(f"{cls.key} test")(cls)


@stored("RobustTest", "covariance nuisance")
@dataclass(frozen=True, eq=False, kw_only=True)
class RobustTest:
    """A test whose level does not depend on the strength of identification, with its options settled.

    `nuisance` is what it assumes of the parameters not under test, "weak" or "strong", if any.
    """

    covariance: Covariance
    nuisance: str | None = None

    key: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[tuple[str, ...]] = ("nuisance",)
    # Its label in the summary, if that is not its name.
    abbreviation: ClassVar[str] = ""
    # The note on a value that it rejects whatever the statistic (`Outcome.violated`).
    violation: ClassVar[str] = ""
    # The note on values where its criterion has no solution and it uses a substitute, if it has one.
    fallback: ClassVar[str] = ""
    # Whether its most favourable nuisance value depends on the efficient score as well as on AR.
    uses_score: ClassVar[bool] = False

    @classmethod
    def read(cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None) -> RobustTest:
        """Build the test from a user's `options`, whose names have been checked."""
        return cls(covariance=problem.covariance, nuisance=nuisance)

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return False

    @property
    def name(self) -> str:
        return self.key

    @property
    def label(self) -> str:
        """The name of the variance that it uses."""
        return self.covariance.label

    @property
    def variance_description(self) -> str:
        """The label, with whatever else a reader of the summary needs to tell that variance."""
        return self.label

    @property
    def is_conservative(self) -> bool:
        """Whether it is far from efficient where all the parameters are strongly identified."""
        return self.nuisance == "weak"

    @property
    def companions(self) -> tuple[str, ...]:
        """The tests that the summary shows above it when it is the default."""
        return ()

    @property
    def companion_options(self) -> dict[str, Any]:
        return {}

    @property
    def distribution(self) -> str:
        return "chi2"

    @property
    def scale(self) -> str:
        """ "F" or "chi2" for a statistic whose scale depends on the model, which a printout then states."""
        return ""

    def cautions(self, problem: Problem) -> tuple[str, ...]:
        """Return the warnings that apply where it is unreliable on this problem."""
        return large_sample_cautions(problem, self.name, None, has_f_law=False)

    def obstacle(self, problem: Problem) -> str:
        """Return the reason why the data cannot support it, or an empty string if they can."""
        return ""

    def unbounded_cause(self) -> str:
        """Return the reason why a set can be unbounded despite a strong first stage, if there is one."""
        if not self.covariance.capabilities.is_robust:
            return ""
        return (
            "this test estimates its variance under the null, which counts the first stage as noise "
            "where few clusters or rows carry it. The default test does not"
        )

    def tester(self, problem: Problem, matrix: FloatArray) -> Tester:
        """Return the test of `matrix @ targets`."""
        problem.require_residuals()
        if isinstance(problem, LinearProblem):
            return self.linear_tester(problem, matrix)
        return self.moment_tester(problem.as_moments(), matrix)

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        raise self.lacks("a linear model")

    def moment_tester(self, problem: MomentProblem, matrix: FloatArray) -> Tester:
        raise self.lacks("a moment function")

    def lacks(self, what: str) -> NotComputableError:
        """Return the error to raise where the test has no version for `what`."""
        return NotComputableError(
            f"method={self.key!r} has no version for {what}. Use method='auto'."
        )


def read_key(option: str, method: Any, *extra: str, base: type[RobustTest] = RobustTest) -> str:
    """Return the key that `method` names: that of a registered `base` test, or one of `extra`."""
    tests = {key: test for key, test in TESTS.items() if issubclass(test, base)}
    aliases = {alias: key for key, test in tests.items() for alias in test.aliases}
    return choose(option, method, (*extra, *tests), aliases)


def default_key(problem: Problem, options: Mapping[str, Any], projects: bool) -> str:
    """Return the key of the test that "auto" stands for, where the jackknife is not preferred.

    It is a small-sample test, unless the user gave `options`, which ask for a large-sample one. `projects`
    says that there are nuisance parameters which may be weak, under a robust covariance.
    """
    key = "clr" if problem.is_overidentified and not projects else "ar"
    if problem.default_test and not options:
        return problem.default_test if projects or problem.is_overidentified else key
    if options or problem.small_sample is None:
        return key
    return "refined" if projects and problem.has_efficient_score else f"{key}-f"


def read_test(
    problem: Problem, method: str, options: Mapping[str, Any], has_nuisance: bool
) -> RobustTest:
    """Check a method's name and options, and settle "auto" and the nuisance assumption."""
    key = read_key("method", method, "auto")
    covariance = problem.covariance
    asked = options.get("nuisance")
    asked = None if asked is None else choose("nuisance", asked, ("weak", "strong"))
    problem.require_residuals()
    # The jackknife's projected sets are longer than refined ones, so subvectors use it only if they must.
    allows_jackknife = problem.needs_jackknife or not has_nuisance
    if key == "auto" and not options and allows_jackknife and problem.prefers_jackknife:
        has_few = 0 < (covariance.n_clusters or 0) < thresholds.JACKKNIFE_LM_CLUSTERS
        key = "jackknife-ar" if has_few else "jackknife-lm"
        options = {"matrix": "symmetric"}
    elif key == "auto":
        projects = has_nuisance and covariance.capabilities.is_robust and asked != "strong"
        key = default_key(problem, options, projects)
    may_be_weak = TESTS[key].allows_weak_nuisance(covariance)
    if has_nuisance and asked == "weak" and not may_be_weak:
        raise NotComputableError(
            f"method={key!r} has no version that lets the other parameters be weakly identified "
            "under this covariance. Use method='ar', or nuisance='strong' if they are not."
        )
    check_options(f"method={key!r}", options, TESTS[key].options)
    nuisance = asked or ("weak" if may_be_weak else "strong")
    return TESTS[key].read(problem, options, nuisance if has_nuisance else None)


def choose_tester(
    problem: Problem, matrix: FloatArray, method: str, options: Mapping[str, Any]
) -> Tester:
    """Return the test of the combinations `matrix @ params`."""
    problem, matrix = problem.with_controls_tested(matrix)
    test = read_test(problem, method, options, len(matrix) < len(problem.targets))
    if (obstacle := test.obstacle(problem)) and method.casefold() != "auto":
        raise NotComputableError(obstacle)
    tester = tester_of(problem, test, matrix)
    has_other_default = problem.covariance.capabilities.has_small_sample_tests
    if options and method.casefold() == "auto" and has_other_default:
        tester.notes += (
            f"With an option ({', '.join(options)}), method='auto' stands for the {test.name} test, and "
            "not for the recommended one. Name a method to give it options.",
        )
    return tester


def tester_of(problem: Problem, test: RobustTest, matrix: FloatArray) -> Tester:
    """Bind a test to `matrix @ targets`. If the data cannot support it, nothing is rejected."""
    if obstacle := test.obstacle(problem):
        return UninformativeTester(problem, test, matrix, obstacle)
    return test.tester(problem, matrix)
