"""Whatever users call things comes back as they typed it, in every format of every table."""

import csv
import html.parser
import io
import re
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from weakid import IV2SLS, SpecificationWarning, WeakIDError, plot_sets, summary_col

PIECES = [
    *["<script>", "</td>", "&amp;", "=1+1", "+A1", "@SUM(1)", "-x", '"', "'", ",", "\n", "\t", "`"],
    *["%", "$", "#", "_", "{", "}", "\\", "~", "^", "&", "[", "*", "|", "--", r"\input{a}", "%s"],
    *["(-inf", ", inf", "inf", ") U", "] U ", " -1", "2**", "nan", "é", "µ"],
    *map(chr, [*range(0x3B1, 0x3CA), *range(0x391, 0x3A2), *range(0x3A3, 0x3AA)]),
]
COMMANDS = {
    **{rf"\text{name}{{}}": mark for name, mark in (("backslash", "\\"), ("asciitilde", "~"))},
    **{rf"\textascii{name}{{}}": mark for name, mark in (("circum", "^"), ("grave", "`"))},
    **{"\\" + mark: mark for mark in "&%$#_{}"},
    **{f"${mark}$": mark for mark in "<>|"},
    r'\texttt{"}': '"',
    "{[}": "[",
    "{*}": "*",
    "-{}": "-",
    r"\allowbreak{}": "",
}


def hostile(rng, tag):
    """Return a name whose `tag` finds it again. It may begin with anything."""
    before, after = ("".join(rng.choice(PIECES, rng.integers(1, 3))) for _ in range(2))
    return f"{before}{tag}{after}Z".strip()


def flat(text):
    return " ".join(text.split())


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def latex_pattern(name):
    """Match the name with each special sign as one of `COMMANDS`, and each Greek letter as a letter."""
    spelt = {mark: re.escape(command) for command, mark in COMMANDS.items()} | {"-": r"-(\{\})?"}
    spelt |= {" ": " +"}
    greek = r"(\$\\[A-Za-z]+\$|[A-Zo])"
    parts = (
        greek if re.search("GREEK|MICRO", unicodedata.name(x)) else spelt.get(x, re.escape(x))
        for x in flat(name)
    )
    return r"(\\allowbreak\{\})?".join(parts)


def check(table, names):
    as_latex = getattr(table, "as_latex", None) or table.as_latex_tabular
    page = Page(table.as_html())
    latex = as_latex()
    assert page.tags <= {"table", "caption", "tr", "th", "td", "p", "i"}
    for name in names:
        assert flat(name) in flat(page.text) and flat(name) in flat(table.as_text())
        assert re.search(latex_pattern(name), latex)
    bare = re.sub(r"\\[\\&%$#_{}]", "", latex)
    assert not re.search(r"[%#~]|\\input|[\u0370-\u03ff]", bare)
    assert bare.count("{") == bare.count("}") and bare.count("$") % 2 == 0
    if hasattr(table, "as_csv"):
        cells = [cell.strip() for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
        assert not [
            x for x in cells if re.match(r"[=+@-]", x) and not re.fullmatch(r"-[\d.e+*-]+", x)
        ]
        assert all(any(flat(name) in flat(cell) for cell in cells) for name in names)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(9)
    frame = pd.DataFrame(rng.standard_normal((150, 6)), columns=["y", "x", "z", "w", "s", "r"])
    return frame.assign(x=frame.x + frame.z / 9, g=np.arange(150) % 15, h=np.arange(150) // 50)


@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
@pytest.mark.parametrize("seed", range(24))
def test_hostile_names_stay_text(data, seed):
    rng = np.random.default_rng(seed)
    y, x, z, w, g, title, heading, label, row, entry = (hostile(rng, f"q{at}") for at in range(10))
    heading = flat(heading)  # in text, a line break starts a second row of headings
    named = data.rename(columns={"y": y, "x": x, "z": z, "w": w, "g": g})
    options = {"absorb": named[g], "weights": 1 + data.h if seed % 2 else None}
    covariance = ("CR2", {"groups": data.g}) if seed % 3 == 0 else ("HC1",)
    res = IV2SLS(named[y], named[[w]], named[x], named[z], **options).fit(*covariance)
    summary = res.summary(params=[w], title=title)
    check(summary, [y, x, w, title])
    check(summary.tables[1], [x, w])
    check(res.t_test(np.eye(2)).summary(xname=[w, x]), [w, x])
    for side, names in (
        (res.ols, [y, x]),
        (res.first_stage[x], [x, z]),
        (res.reduced_form, [y, z]),
    ):
        check(side.summary(), names)
        check(side.summary().tables[1], [w])
        check(side.summary2(), names)
    table = summary_col(
        [res, res.ols],
        [heading, "b"],
        labels={w: label},
        extra_rows={row: [entry, -1.5]},
        first_stage=True,
        caption=title,
        stars=True,
    )
    check(table, [y, x, z, g, title, heading, label, row, entry])
    check(table.tables[0], [label, entry])
    for answer in (res.robust_conf_set(), res.diagnostics()):
        page = Page(answer._repr_html_())
        assert flat(x) in flat(page.text) and "script" not in page.tags


def fit(data, terms="w", **options):
    return IV2SLS.from_formula(f"y ~ [x ~ z] + {terms}", data, **options).fit("HC1")


def rows_of(table):
    return list(csv.reader(io.StringIO(table.as_csv())))


def test_sets_and_numbers_are_still_typeset(data):
    res = fit(data.assign(z=data.r))
    assert str(res.robust_conf_set()).startswith("(-inf")
    table = summary_col([res], extra_rows={"Mean": [-1.5]}, stars=True)
    assert all(r"($-\infty$, " in x.as_latex() for x in (table, res.summary()))
    assert "(\u2212\u221e, " in table.as_html() and "$-$1.5000" in table.as_latex()


def test_accents_on_greek_letters_become_commands(data):
    latex = summary_col([fit(data)], labels={"x": "\u03b2\u0302, x\u0304 and e\u0301"}).as_latex()
    assert r"$\hat{\beta}$, $\bar{x}$ and é" in latex


def test_a_latex_label_cannot_hold_code(data):
    assert r"\label{tab:a_1}" in summary_col([fit(data)], label="tab:a_1").as_latex()
    for label in ("top 1%", "a}b", "\\x"):
        with pytest.raises(WeakIDError, match="LaTeX label"):
            summary_col([fit(data)], label=label).as_latex()


def test_an_interaction_has_one_row_in_any_order(data):
    fits = [fit(data, "w:s + C(h):r", absorb="g:h"), fit(data, "s:w + r:C(h)", absorb="h:g")]
    rows = rows_of(summary_col(fits, labels={"s:w": "Both"}))
    assert all(row[1] == row[2] for row in rows[1:] if len(row) == 3)
    assert [row[0] for row in rows if row].count("Both") == 1
    assert rows_of(summary_col(fits, regressors="s:w"))[2][0] == "w:s"
    columns = data[["w", "s"]].set_axis(["a:b", "b:a"], axis=1)
    both = summary_col([IV2SLS(data.y, columns, data.x, data.z).fit()])
    apart = summary_col([IV2SLS(data.y, columns[[x]], data.x, data.z).fit() for x in columns])
    assert {"a:b", "b:a"} <= {row[0] for row in rows_of(apart) if row}
    assert {"a:b", "b:a"} <= {row[0] for row in rows_of(both) if row}


def test_labels_know_a_term_as_it_was_typed(data):
    terms = ["I(w**2)", "np.clip(s,-1,1)", "Q('r')"]
    labels = dict(zip(terms, "ABC", strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = summary_col(
            [fit(data, " + ".join(terms))], regressors=terms, labels=labels | {"k": "K"}
        )
    assert [row[0] for row in rows_of(table)[2:8:2]] == ["A", "B", "C"]
    with pytest.warns(SpecificationWarning, match="Did you mean 'Observations'"):
        summary_col([fit(data)], labels={"Observation": "N"})


def test_rows_with_one_label_keep_their_figures(data):
    labels = {"Observations": "N", "Estimator": "N", "w": "v", "s": "v"}
    extra = {"N": [7]}
    rows = rows_of(summary_col([fit(data, "w + s")], labels=labels, extra_rows=extra))
    assert [row[1] for row in rows if row[:1] == ["N"]] == ["IV2SLS", "150", "7"]
    assert sum(row[:1] == ["v"] for row in rows) == 2


def test_brackets_in_a_columns_name_are_no_slope(data):
    data = data.rename(columns={"g": "size [class]"})
    for absorb, expected in (
        ("size [class]", ["size [class]"]),
        ("h:size [class]", ["h:size [class]"]),
        ("size [class][s]", ["size [class]", "size [class][s]"]),
    ):
        res = fit(data, absorb=absorb)
        rows = [row for row in rows_of(summary_col([res, res.ols])) if row[1:] == ["yes", "yes"]]
        assert [row[0].removeprefix("Absorbed: ") for row in rows] == expected


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "other",
    [
        lambda data: smf.mixedlm("y ~ x", data, groups="g").fit(),
        lambda data: smf.rlm("y ~ x", data).fit(),
        lambda data: smf.gee("y ~ x", "g", data).fit(),
        lambda data: smf.quantreg("y ~ x", data).fit(),
        lambda data: smf.negativebinomial("g ~ x", data).fit(disp=0),
        lambda data: smf.phreg("g ~ x", data).fit(),
    ],
)
def test_other_statsmodels_fits_stand_beside_ours(data, other):
    res = other(data)
    rows = {row[0]: row[1] for row in rows_of(summary_col([res, fit(data)])) if len(row) == 3}
    estimate = np.asarray(res.params)[res.model.exog_names.index("x")]
    assert (rows["x"], rows["Observations"]) == (f"{estimate:.4f}", "150")
    drawn = next(x for x in plot_sets([res, fit(data)]).lines if x.get_label() == "estimate")
    assert drawn.get_ydata()[0] == estimate


@pytest.mark.filterwarnings("ignore")
def test_fits_without_one_column_of_errors_are_refused(data):
    for res in (smf.mnlogit("h ~ x", data).fit(disp=0), smf.ols("y ~ x", data).fit_regularized()):
        with pytest.raises(WeakIDError, match="fit"):
            summary_col([res, fit(data)])
