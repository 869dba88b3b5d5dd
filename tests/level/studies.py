"""The instruments, controls and clusters of published studies.

All but Card's are read from the folder that WEAKID_STUDIES_DIR names, and are not distributed.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from linearmodels.datasets import card as card_data


class MissingStudyError(Exception):
    pass


def read(name):
    path = Path(os.environ.get("WEAKID_STUDIES_DIR", "")) / f"{name}.csv"
    if not path.is_file():
        raise MissingStudyError(f"set WEAKID_STUDIES_DIR to the folder that holds {path.name}")
    return pd.read_csv(path)


def prepared(instruments, controls=None, groups=None, covariance=("HC1", None), **model):
    """Scale the instruments to unit variance given the controls, so that strength means the same."""
    z = np.asarray(instruments, dtype=float).reshape(len(instruments), -1)
    known = [np.ones((len(z), 1))]
    if controls is not None:
        model["controls"] = np.asarray(controls, dtype=float).reshape(len(z), -1)
        known.append(model["controls"])
    if "absorb" in model:
        known.append(pd.get_dummies(model["absorb"]).to_numpy(float))
    left = z - np.hstack(known) @ np.linalg.lstsq(np.hstack(known), z, rcond=None)[0]
    if groups is not None:
        covariance = "cluster", {"groups": pd.factorize(groups)[0]}
    return z / left.std(axis=0), covariance, model


@cache
def card():
    """Card (1995), clustered by nine regions."""
    data = card_data.load()
    region = data.filter(regex=r"reg66\d").to_numpy().argmax(axis=1)
    return prepared(
        data[["nearc2", "nearc4"]], data[["exper", "expersq", "black", "south"]], region
    )


@cache
def china_shock():
    """Autor, Dorn and Hanson (2013): population weights, clustered by state."""
    data = read("adh")
    controls = data.filter(regex="^(t2|l_)").join(pd.get_dummies(data.division, drop_first=True))
    return prepared(data.IV, controls, data.statefip, weights=data.weights.to_numpy())


@cache
def settler_mortality():
    """Albouy (2012): 64 countries, clustered by their mortality rate."""
    data = read("albouy")
    return prepared(data.logmort0, data.latitude, data.logmort0)


@cache
def rainfall():
    """Miguel, Satyanath and Sergenti (2004): country effects, clustered by country."""
    data = read("mss")
    return prepared(
        data[["GPCP_g", "GPCP_g_l"]], data.year, data.ccode, absorb=data.ccode.to_numpy()
    )


@cache
def polling_places():
    """Rueda (2017), clustered by municipality."""
    data = read("rueda")
    return prepared(data.lz_pob_mesa_f, data[["lpopulation", "lpotencial"]], data.muni_code)


@cache
def cigarette_taxes():
    """Stock and Watson's 48 states, in ten-year differences."""
    data = read("cigarettes")
    real = pd.DataFrame({"sales": data.taxs - data.tax, "excise": data.tax}).div(data.cpi, axis=0)
    real["income"] = np.log(data.income / data.population / data.cpi)
    change = real.groupby(data.state).diff().dropna()
    return prepared(change[["sales", "excise"]], change.income)


@cache
def military_news():
    """Ramey and Zubairy (2018): the news shock, with four lags of each series as controls."""
    data = read("ramey_zubairy")
    lags = pd.concat([data[["newsy", "y", "g"]].shift(lag) for lag in range(1, 5)], axis=1)
    kept = lags.notna().all(axis=1) & data.newsy.notna()
    return prepared(data.newsy[kept], lags[kept], covariance=("HAC", {"maxlags": 28}))


@cache
def _news():
    return read("ramey_zubairy").newsy.dropna().to_numpy()


def news(rng):
    """Ramey and Zubairy's (2018) series of military news, the same in every draw."""
    return _news()


@cache
def firms():
    """Arellano and Bond (1991): firm effects, clustered by firm."""
    data = read("empluk")
    z = np.log(data[["wage", "capital", "output"]])
    return prepared(z, data.year, data.firm, absorb=data.firm.to_numpy())


@cache
def examiners():
    """Farre-Mensa, Hegde and Ljungqvist (2020): the 30 busiest patent examiners."""
    data = read("fhl")
    busiest = data.examiner[data.examiner.isin(data.examiner.value_counts().index[:30])]
    return prepared(pd.get_dummies(busiest, drop_first=True))
