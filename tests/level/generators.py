"""Data-generating processes. Each returns a function from a Generator to a fit; the truth is zero."""

import numpy as np
from scipy.signal import lfilter
from scipy.spatial import distance
from scipy.special import ndtr, ndtri

from tests import samples
from weakid import GMM, IV2SLS, JIVE

BURN_IN = 200


def shocks(rng, shape, law="normal"):
    """Independent draws with mean 0 and variance 1."""
    if law == "t4":
        return rng.standard_t(4, shape) / 2**0.5
    if law == "chi2":
        return (rng.standard_normal(shape) ** 2 - 1) / 2**0.5
    if law == "lognormal":
        return (np.exp(rng.standard_normal(shape)) - np.e**0.5) / (np.e**2 - np.e) ** 0.5
    assert law == "normal"
    return rng.standard_normal(shape)


def grouped(rng, width, ways, shares, law="normal"):
    """Series that owe `shares` of their variance to each of the `ways` of grouping the rows."""
    total = np.sqrt(1 - sum(shares)) * shocks(rng, (len(ways[0]), width), law)
    for codes, share in zip(ways, shares, strict=True):
        total += np.sqrt(share) * shocks(rng, (codes.max() + 1, width), law)[codes]
    return total


def persistent(rng, length, width, ar=0.0, ma=0, law="normal"):
    """Series of unit variance: AR(1), or overlapping sums of `ma` + 1 shocks."""
    noise = shocks(rng, (length + BURN_IN, width), law)
    noise = lfilter(np.ones(ma + 1) / np.sqrt(ma + 1), [1], noise, axis=0)
    return lfilter([np.sqrt(1 - ar**2)], [1, -ar], noise, axis=0)[BURN_IN:]


def fitted(
    z,
    errors,
    covariance,
    *,
    concentration=100,
    pi=None,
    rho=0.5,
    direct=(),
    controls=None,
    as_moments=False,
    **model,
):
    """Fit y = u on x = Zπ + ρu + √(1 - ρ²)v, where `errors` holds u and then one v for each x.

    `concentration` may be one figure for each x. `direct` holds effects of the first instruments on y.
    """
    (n, k), m, u = z.shape, errors.shape[1] - 1, errors[:, 0]
    loadings = np.arange(k)[:, None] % m == np.arange(m)
    first_stage = loadings * (
        np.sqrt(np.array(concentration) / n / loadings.sum(axis=0)) if pi is None else pi
    )
    x = z @ first_stage + rho * u[:, None] + np.sqrt(1 - rho**2) * errors[:, 1:]
    u = u + z[:, : len(direct)] @ np.array(direct)
    if as_moments:
        return linear_function(u, x[:, 0], z).fit("one-step", *covariance, n_starts=1)
    constant = np.ones((n, 0 if "absorb" in model else 1))
    controls = constant if controls is None else np.column_stack([constant, controls])
    return IV2SLS(u, controls if controls.size else None, x, z, **model).fit(*covariance)


def linear_function(y, x, z):
    bounds = [(-1e6, 1e6)]
    return GMM.from_moments(
        linear_moments, (y, x, z), [0.0], jacobian=linear_jacobian, bounds=bounds
    )


def linear_moments(params, data):
    return data[2] * (data[0] - params[0] * data[1])[:, None]


def linear_jacobian(params, data):
    return -data[2] * data[1][:, None]


def rare(errors, mean):
    """Make the outcome an event of this probability, standardized."""
    errors[:, 0] = ((errors[:, 0] < ndtri(mean)) - mean) / np.sqrt(mean * (1 - mean))
    return errors


def rows(
    n,
    k,
    *,
    m=1,
    cov="HC1",
    law="normal",
    z_law="normal",
    spread=0.0,
    n_controls=0,
    levels=0,
    weighted=0.0,
    **options,
):
    """Independent rows, whose errors' standard deviation is exp(spread · the first instrument)."""

    def draw(rng):
        z = shocks(rng, (n, k), z_law)
        errors = shocks(rng, (n, 1 + m), law) * np.exp(spread * z[:, :1] - spread**2)
        model = {"absorb": np.arange(n) % levels} if levels else {}
        if weighted:
            model["weights"] = np.exp(weighted * rng.standard_normal(n))
        return fitted(
            z,
            errors,
            (cov, None),
            controls=rng.standard_normal((n, n_controls)),
            **model,
            **options,
        )

    return draw


def marked_rows(n, count, *, mean=None, law="normal", ratio=1.0, **options):
    """The instrument marks `count` rows, whose errors are `ratio` times as large."""

    def draw(rng):
        z, errors = 1.0 * (np.arange(n) < count)[:, None], shocks(rng, (n, 2), law)
        errors = rare(errors, mean) * [np.sqrt(mean * (1 - mean)), 1] if mean else errors
        return fitted(z, errors * np.where(z, ratio, 1), ("HC1", None), **options)

    return draw


def long_tailed_instrument(n, **options):
    def draw(rng):
        z, errors = np.exp(1.5 * rng.standard_normal((n, 1))), rng.standard_normal((n, 2))
        errors[:, :1] *= np.sqrt(1 + z)
        return fitted(z, errors, ("HC1", None), **options)

    return draw


def judges(cases, mean, *, n_clusters=0, leniency=0.25):
    """Judges with `cases` each decide a binary x, and the outcome is an event of probability `mean`."""
    judge = np.repeat(np.arange(len(cases)), cases)
    z = 1.0 * (judge[:, None] == np.arange(1, len(cases)))

    def draw(rng):
        clusters = rng.permutation(len(judge)) % (n_clusters or len(judge))
        errors = grouped(rng, 2, [clusters], [0.2])
        latent = leniency * rng.standard_normal(len(cases))[judge] - errors @ [0.5, 0.87]
        y = 1.0 * (rare(errors, mean)[:, 0] > 0)
        covariance = ("cluster", {"groups": clusters}) if n_clusters else ("HC1", None)
        return IV2SLS(y, np.ones(len(y)), 1.0 * (latent > 0), z).fit(*covariance)

    return draw


def courts(
    n_judges, cases, *, per_court=10, periods=0, mean=0.3, leniency=0.3, clusters=None, within=0.3
):
    """Judges in courts hear about `cases` each, and decide a binary x. The outcome is binary too.

    The fit is UJIVE's. Effects for each court in each of `periods` are absorbed, and move both.
    `clusters` is "cell", for those; "day", for shifts of one judge's cases; ("defendant", size), for
    groups that cross both; or ("period", count), for stretches of time that all the courts share.
    """
    fixed = np.random.default_rng(0)
    judge = np.repeat(np.arange(n_judges), fixed.integers(cases // 2, 3 * cases // 2 + 1, n_judges))
    n, time = len(judge), fixed.random(len(judge))
    cell = np.unique(judge // per_court * 1000 + (time * periods).astype(int), return_inverse=True)[
        1
    ]
    kind, size = clusters if isinstance(clusters, tuple) else (clusters, 1)
    groups = {
        None: np.arange(n),
        "cell": cell,
        "day": np.unique(judge * 1000 + (time * cases / 4).astype(int), return_inverse=True)[1],
        "defendant": fixed.permutation(n) // size,
        "period": (time * size).astype(int),
    }[kind]

    def draw(rng):
        errors = grouped(rng, 2, [groups], [within])
        shifts = 0.3 * rng.standard_normal((cell.max() + 1, 2))[cell] * (periods > 0)
        latent = (
            leniency * rng.standard_normal(n_judges)[judge] + shifts[:, 1] - errors @ [0.7, 0.71]
        )
        data = {"y": errors[:, 0] + shifts[:, 0] < ndtri(mean), "x": latent > 0}
        data = {name: 1.0 * values for name, values in data.items()} | {"judge": judge}
        built = JIVE.from_formula("y ~ [x ~ C(judge)]", data, absorb=cell if periods else None)
        return built.fit("cluster", {"groups": groups}) if kind else built.fit()

    return draw


def judges_as_moments(count, cases, mean):
    def draw(rng):
        z = 1.0 * (np.arange(count * cases)[:, None] % count == np.arange(count))
        errors = rare(rng.standard_normal((len(z), 2)), mean)
        return fitted(z, errors, ("HC1", None), pi=0.5, as_moments=True)

    return draw


def clusters(
    sizes,
    k,
    *,
    m=1,
    within=(0.5, 0.3),
    law="normal",
    spread=0.0,
    mean=None,
    treated=0,
    ratio=1.0,
    absorb=None,
    weighted=0.0,
    n_controls=0,
    **options,
):
    """Clusters that hold the shares `within` of the instruments' and the errors' variance.

    With `treated`, each instrument marks so many clusters. The first's errors are `ratio` times as large.
    `absorb` is "cluster", or a number of levels that cut across the clusters.
    """
    codes = np.repeat(np.arange(len(sizes)), sizes)

    def draw(rng):
        if treated:
            z = 1.0 * (codes[:, None] // treated == np.arange(k))
        else:
            z = grouped(rng, k, [codes], within[:1])
        errors = grouped(rng, 1 + m, [codes], within[1:], law)
        errors = rare(errors, mean) if mean else errors
        errors *= (
            np.exp(spread * z[:, :1] - spread**2) * np.where(codes < treated, ratio, 1)[:, None]
        )
        model = {"controls": grouped(rng, n_controls, [codes], [0.5])} if n_controls else {}
        if absorb:
            model["absorb"] = codes if absorb == "cluster" else np.arange(len(codes)) % absorb
        if weighted:
            model["weights"] = np.exp(weighted * grouped(rng, 1, [codes], [0.5])[:, 0])
        return fitted(z, errors, ("cluster", {"groups": codes}), **model, **options)

    return draw


def interacted(k, concentration, covariance, n=300):
    """Two regimes, each with its own regressor, constant and `k` instruments."""

    def draw(rng):
        sample = samples.interacted(
            rng.integers(2**32), n=n, k=(k, k), concentration=concentration
        )[1]
        outcome = sample.dependent - samples.BETA * sample.endogenous.sum(axis=1)
        return IV2SLS(outcome, *sample.arrays[1:]).fit(**sample.covariance(covariance))

    return draw


def two_way(first, second, k, *, within=(0.25, 0.25), per_cell=1, uneven=0.0, **options):
    """A grid of cells, or with `uneven` as many rows in clusters of very different sizes."""
    cells, fixed = np.arange(first * second * per_cell), np.random.default_rng(0)
    ways = [cells % first, cells // first % second]
    if uneven:
        odds = [np.exp(uneven * np.arange(count) / count) for count in (first, second)]
        ways = [fixed.choice(len(p), len(cells), p=p / p.sum()) for p in odds]

    def draw(rng):
        z, errors = grouped(rng, k, ways, within), grouped(rng, 2, ways, within)
        return fitted(z, errors, ("cluster", {"groups": ways}), **options)

    return draw


def series(
    n, k, ar, *, m=1, z_ar=None, ma=0, lags=None, kernel=None, law="normal", spread=0.0, **options
):
    """A time series. The instruments' AR coefficients `z_ar` are by default the errors'."""

    def draw(rng):
        own = np.broadcast_to(ar if z_ar is None else z_ar, k)
        z = np.hstack([persistent(rng, n, 1, coefficient) for coefficient in own])
        errors = persistent(rng, n, 1 + m, ar, ma, law) * np.exp(spread * z[:, :1] - spread**2)
        return fitted(
            z,
            errors,
            ("HAC", {"maxlags": lags, "kernel": kernel}),
            **{"concentration": 50, **options},
        )

    return draw


def panel(units, periods, k, cov, *, ar=0.0, common=0.0, absorb=True, **options):
    """Panels of AR(1) series, which owe the share `common` of their variance to each period."""
    unit, time = np.repeat(np.arange(units), periods), np.tile(np.arange(periods), units)
    labels = {"hac-panel": {"time": time, "groups": unit}, "hac-groupsum": {"time": time}}.get(cov)

    def draw(rng):
        own = persistent(rng, periods, units * (k + 2), ar).reshape(periods, units, -1)[time, unit]
        both = (
            np.sqrt(1 - common) * own + np.sqrt(common) * persistent(rng, periods, k + 2, ar)[time]
        )
        return fitted(
            both[:, :k],
            both[:, k:],
            (cov, labels),
            **({"absorb": unit} if absorb else {}),
            **options,
        )

    return draw


def observed(load, *, m=1, within=0.3, ar=0.0, ma=0, mean=None, concentration=100, **options):
    """A study's own instruments, controls, weights and clusters, with drawn errors.

    `load` returns the instruments, the covariance, and the other arguments of the model.
    """

    def draw(rng):
        z, covariance, model = load()
        if covariance[0] == "HAC":
            errors = persistent(rng, len(z), 1 + m, ar, ma)
        else:
            codes = (covariance[1] or {}).get("groups", np.arange(len(z)))
            errors = grouped(rng, 1 + m, [codes], [within])
        errors = rare(errors, mean) if mean else errors
        return fitted(z, errors, covariance, concentration=concentration, **model, **options)

    return draw


def spatial(n, k, cutoff, reach, *, towns=0, periods=1, ar=0.0, kernel="bartlett", **options):
    """Places in a box of 1,500 by 1,100 km, spread evenly or around `towns`.

    Half of each series' variance is shared between places, less so with distance and not beyond `reach`.
    """
    fixed = np.random.default_rng(0)
    spots = fixed.random((towns or n, 2)) * [1100, 1500]
    spots = spots[np.arange(n) % len(spots)] + 40 * fixed.standard_normal((n, 2)) * (towns > 0)
    shared = np.clip(1 - distance.cdist(spots, spots) / reach, 0, None) ** 2
    root = np.linalg.cholesky((shared + np.eye(n)) / 2)
    kwds = {"coords": np.tile(spots / 111.2 - 5, (periods, 1)), "cutoff": cutoff, "kernel": kernel}
    kwds |= {"time": np.repeat(np.arange(periods), n), "maxlags": 3} if periods > 1 else {}

    def draw(rng):
        over_time = persistent(rng, periods, n * (k + 2), ar).reshape(periods, n, k + 2)
        both = (root @ over_time).reshape(-1, k + 2)
        return fitted(both[:, :k], both[:, k:], ("conley", kwds), **options)

    return draw


def shift_share(n, n_sectors, *, k=1, unevenness=0.0, per_group=1, **options):
    """Regions that are exposed to a few sectors each, whose shocks move the errors too."""
    fixed, groups = np.random.default_rng(0), np.arange(n_sectors) // per_group
    sizes = np.exp(unevenness * fixed.standard_normal(n_sectors))
    shares = fixed.dirichlet(5 * sizes / sizes.sum(), n)
    kwds = {"shares": shares, "sectors": groups}

    def draw(rng):
        exposed = (
            shares @ grouped(rng, k + 2, [groups], [0.5]) / np.sqrt(np.mean(shares**2) * n_sectors)
        )
        errors = (exposed[:, k:] + rng.standard_normal((n, 2))) / np.sqrt(2)
        return fitted(exposed[:, :k], errors, ("shift-share", kwds), **options)

    return draw


def multiway(n, counts, k, **options):
    """Rows that fall at random into each way's clusters."""
    ways = np.random.default_rng(0).integers(counts, size=(n, len(counts)))
    shares = [0.6 / len(counts)] * len(counts)

    def draw(rng):
        z, errors = (grouped(rng, width, ways.T, shares) for width in (k, 2))
        return fitted(z, errors, ("cluster", {"groups": ways}), **options)

    return draw


def shared_shocks(units, periods, k, cov, *, ar=0.0, **options):
    """Half of each series' variance is an AR(1) shock of the period, and 15% belongs to the unit."""
    unit = np.tile(np.arange(units), periods)
    time = np.repeat(np.arange(periods), units)
    labels = {"time": time} if cov == "hac-groupsum" else {"groups": [unit, time]}

    def draw(rng):
        both = persistent(rng, periods, k + 2, ar)[time] + grouped(rng, k + 2, [unit], [0.3])
        both /= np.sqrt(2)
        return fitted(both[:, :k], both[:, k:], (cov, labels), **options)

    return draw


def exposure(cov, *, units=40, periods=36, ar=(0.8, 0.8), common=0.5):
    """The instrument is a yearly shock times each country's exposure, with two-way effects.

    The errors of exposed countries share a shock too, of weight `common`. `ar` holds the
    autocorrelations of the two shocks. `cov` is "country", "two-way", "hac-groupsum" or "HC1".
    """
    country = np.tile(np.arange(units), periods)
    year = np.repeat(np.arange(periods), units)
    ways = np.column_stack([country, year])
    covariance = {
        "country": ("cluster", {"groups": country}),
        "two-way": ("cluster", {"groups": ways}),
        "hac-groupsum": (cov, {"time": year}),
    }.get(cov, (cov, None))

    def draw(rng):
        exposed = rng.beta(0.7, 1.2, units)
        exposed = (exposed - exposed.mean()) / exposed.std()
        yearly = np.hstack([persistent(rng, periods, 1, ar[0]), persistent(rng, periods, 2, ar[1])])
        yearly = yearly[year] * exposed[country, None]
        own = persistent(rng, periods, 2 * units, 0.6).reshape(-1, 2)
        errors = own + common * yearly[:, 1:]
        return fitted(yearly[:, :1], errors, covariance, pi=0.6, rho=0.6, absorb=ways)

    return draw


def local_projection(load, horizon, volatility):
    """A cumulative multiplier of rare news, with two lags of each series as controls.

    The other shocks grow with the size of recent news, by the factor `volatility`.
    """

    def draw(rng):
        news = load(rng)
        news = news / news.std()
        recent = lfilter([1], [1, -0.8], np.abs(news))
        errors = rng.standard_normal((2, len(news))) * (1 + volatility * recent / recent.std())
        errors /= errors.std(axis=1, keepdims=True)
        impulses = [errors[0], 1.5 * news + [0.6, 0.8] @ errors]
        levels = lfilter([1], [1, -0.9], impulses)
        used = np.arange(2, len(news) - horizon)
        output, spending = sum(levels[:, used + step] for step in range(horizon + 1))
        past = np.vstack([levels, news])
        controls = np.vstack([np.ones(len(used)), past[:, used - 1], past[:, used - 2]]).T
        return IV2SLS(output, controls, spending, news[used]).fit("HAC", {"maxlags": horizon + 1})

    return draw


def drawn_news(rng):
    """Sixty years of quarters. One in five has news, and the largest come in a run of three."""
    news = (rng.random(240) < 0.2) * rng.standard_t(5, 240)
    news[100:103] = 8, 12, 6
    return news


def sites(count, size, effect_sd, *, compliance=0.3, classes=0, random_offer=False):
    """A trial with an instrument for each site, and an effect that differs between sites.

    The average that weights each site by its squared compliance is zero. With `classes`, the offer is
    made to whole classes of that size, which share a shock and are the clusters.
    """
    fixed = np.random.default_rng(0)
    site = np.repeat(np.arange(count), size)
    group = np.arange(len(site)) // (classes or 1)
    shares = compliance * fixed.uniform(0.4, 1.6, count)
    effects = fixed.standard_normal(count)
    effects -= np.average(effects, weights=shares**2 + 1e-9)
    effects *= effect_sd / effects.std()

    def draw(rng):
        offer = rng.integers(2, size=group.max() + 1)[group] if random_offer else group % 2
        errors = grouped(rng, 2, [group], [0.2])
        x = 1.0 * (errors @ [0.6, 0.8] < ndtri(np.minimum(0.1 + shares[site] * offer, 1)))
        z = offer[:, None] * (site[:, None] == np.arange(count))
        model = JIVE(errors[:, 0] + effects[site] * x, None, x, 1.0 * z, absorb=site)
        return model.fit("cluster", {"groups": group}) if classes else model.fit("HC1")

    return draw


def selective_judges(n_courts, per_court, cases, leniency, *, slope=0.0, effect_sd=0.0, shift=0):
    """Judges detain within `leniency` of 40% of their cases, those of least resistance first.

    The effect falls with resistance at the rate `slope`, and differs between courts by `effect_sd`. Both
    average zero over the marginal cases. A judge's cases come in shifts of this size, the clusters.
    """
    judge = np.repeat(np.arange(n_courts * per_court), cases)
    court = judge // per_court
    rate = 0.4 + leniency * np.linspace(-1, 1, per_court)[judge % per_court]
    effects = effect_sd * (-1.0) ** court if n_courts > 1 else 0
    group = np.arange(len(judge)) // (shift or 1)

    def draw(rng):
        errors = grouped(rng, 2, [group], [0.2])
        resistance = ndtr(errors @ [0.6, 0.8])
        x = 1.0 * (resistance < rate)
        data = {
            "y": errors[:, 0] + x * (effects + slope * (0.4 - resistance)),
            "x": x,
            "judge": judge,
        }
        model = JIVE.from_formula(
            "y ~ [x ~ C(judge)]", data, absorb=court if n_courts > 1 else None
        )
        return model.fit("cluster", {"groups": group}) if shift else model.fit("HC1")

    return draw
