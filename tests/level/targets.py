"""What the default test must show, in percent."""

MOST_SIZE, MEDIAN_SIZE, REGULAR_LOSS = 8.5, (3.5, 6), 5

# What the pre-test promises of UJIVE's t test, in designs where it passes in most draws.
MOST_UJIVE = 10

# The power at 0.4 and the share of bounded sets of a plainer construction, from 600 draws: CR2 with
# Hotelling's laws, a fixed number of blocks, and a homoskedastic guard for rows. Nine tenths of
# each is the target.
BENCHMARK = {
    "30 clusters, k=10": (32, 83),
    "50 clusters, k=10": (40, 93),
    "50 clusters, k=20, strong": (100, 100),
    "10 clusters, k=3": (33, 76),
    "one cluster of 500, 39 of 25": (95, 100),
    "state sizes, k=3": (27, 69),
    "state sizes, k=10": (13, 48),
    "3 of 40 clusters treated": (69, 99),
    "Driscoll-Kraay, 10 periods, k=3": (42, 90),
    "AR(0.9), k=1": (24, 64),
    "AR(0.9), k=4": (13, 30),
    "white series, 12 lags, k=12": (3, 16),
    "50 judges, rare outcome": (50, 94),
    "20 marked rows, rare outcome": (100, 100),
    "10 marked rows, lognormal": (80, 100),
    "long-tailed instrument": (34, 82),
}


def misses(table):
    """Return a line for each target that the study's table misses."""
    found = []
    for name, row in table.iterrows():
        if row["size"] > MOST_SIZE:
            found.append(f"{name}: size {row['size']:.1f}, above {MOST_SIZE}")
        for column, benchmark in zip(("power", "bounded"), BENCHMARK.get(name, ()), strict=False):
            if row[column] < 0.9 * benchmark:
                found.append(f"{name}: {column} {row[column]:.1f}, below {0.9 * benchmark:.1f}")
        if name.startswith("courts") and row["Wald made"] > 50 and row["Wald size"] > MOST_UJIVE:
            found.append(f"{name}: UJIVE's size {row['Wald size']:.1f}, above {MOST_UJIVE}")
        if name.startswith("regular") and row.power < row["papers' power"] - REGULAR_LOSS:
            found.append(
                f"{name}: power {row.power:.1f}, over {REGULAR_LOSS} below the papers' test"
            )
    # Beside weak nuisance coefficients every valid test is conservative.
    sizes = table.loc[table.group != "subvector", "size"]
    if len(sizes) and not MEDIAN_SIZE[0] <= sizes.median() <= MEDIAN_SIZE[1]:
        found.append(f"median size {sizes.median():.1f}, outside {MEDIAN_SIZE}")
    return found
