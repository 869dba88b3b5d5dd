"""The project's checks. `nox -l` lists them, `nox -s lint` runs one, and `.ci/run` runs them all."""

import os
import shutil
import tempfile
from pathlib import Path

import nox

ROOT = Path(__file__).parent
# The oldest supported releases, on which statsmodels' and pandas' internals differ most.
OLDEST = [
    "statsmodels==0.14.6",
    "pandas==2.1.*",
    "numpy==1.26.*",
    "scipy==1.13.*",
    "pyarrow<17",
    "threadpoolctl==3.5.*",
    "narwhals==2.0.*",
]

nox.options.default_venv_backend = "venv"


def install(session, *requirements):
    """Under `--no-venv` the session takes the active environment as it is."""
    if session.venv_backend != "none":
        session.install("--quiet", *requirements)


def python(session, *arguments, **options):
    return session.run("python", *arguments, **options)


@nox.session
def lint(session):
    """Check the style of all the code, the types of the source, and the direction of its imports."""
    install(session, ".[lint]")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run("lint-imports")


@nox.session
def tests(session):
    """Run the README's two commands. Arguments after -- go to pytest."""
    install(session, ".[test]")
    python(session, "examples/card.py")
    python(session, "-m", "pytest", "-n", "2", *session.posargs)


@nox.session
def coverage(session):
    """Report the lines and branches that the default tests do not reach."""
    install(session, ".[test,lint]")
    session.run("coverage", "erase")
    session.run("coverage", "run", "-m", "pytest", "-q", "-n", "2", *session.posargs)
    session.run("coverage", "combine", "--quiet")
    session.run("coverage", "report")


@nox.session
def slow(session):
    """Run the long simulations, and a short replication of the papers."""
    install(session, ".[test]")
    python(session, "-m", "pytest", "-q", "-n", "2", "-m", "slow")
    with tempfile.TemporaryDirectory() as folder:
        python(session, "-m", "tests.replication", "--quick", "--folder", folder)


@nox.session
def docs(session):
    """Build the manual, and run its examples and the notebooks."""
    install(session, ".[test,docs]")
    with tempfile.TemporaryDirectory() as folder:
        session.run("sphinx-build", "-q", "-W", "docs", f"{folder}/html")
        session.run("sphinx-build", "-q", "-W", "-b", "doctest", "docs", f"{folder}/doctest")
    session.run("jupyter", "execute", *map(str, sorted(ROOT.glob("notebooks/*.ipynb"))))


@nox.session
def package(session):
    """Run the example from a wheel, which is built from the sdist, and from a git URL."""
    session.install("--quiet", "build")
    with tempfile.TemporaryDirectory() as folder:
        python(session, "-m", "build", "--outdir", folder, ".", silent=True)
        shutil.copy("examples/card.py", folder)
        # Away from the checkout, neither can lean on it.
        with session.chdir(folder):
            for source in (*Path(folder).glob("*.whl"), f"git+{ROOT.as_uri()}"):
                session.install("--quiet", str(source))
                assert "CLR-F (recommended)" in python(session, "card.py", silent=True)
                where = python(session, "-c", "import weakid; print(*weakid.__path__)", silent=True)
                assert Path(where.splitlines()[-1], "py.typed").exists()
                python(session, "-m", "pip", "uninstall", "--quiet", "--yes", "weakid")


@nox.session
def oldest(session):
    """Run the tests on the oldest dependencies, and exchange saved files with the newest."""
    with tempfile.TemporaryDirectory() as folder:
        newest, older = (os.path.join(folder, f"{name}.pkl.gz") for name in ("newest", "oldest"))
        session.install("--quiet", ".[test]")
        python(session, "-m", "tests.storage.saved_objects", newest)
        frozen = Path(folder, "newest.txt")
        versions = python(session, "-m", "pip", "list", "--format=freeze", silent=True).splitlines()
        frozen.write_text("\n".join(x for x in versions if "==" in x and "weakid" not in x))

        session.install("--quiet", ".[test]", *OLDEST)
        python(session, "-m", "pytest", "-q", "-n", "2", env={"WEAKID_SAVED": newest})
        python(session, "-m", "tests.storage.saved_objects", older)

        # Both files must open under the newest dependencies without pyarrow.
        session.install("--quiet", "--requirement", str(frozen))
        python(session, "-m", "pip", "uninstall", "--quiet", "--yes", "pyarrow")
        chosen = ["tests/storage/test_old_files.py", "-k", "not format1 and not first"]
        both = {"WEAKID_SAVED": f"{older} {newest}"}
        python(session, "-m", "pytest", "-q", "-n", "2", *chosen, env=both)
