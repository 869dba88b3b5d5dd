"""Fixtures for the published data sets."""

import os
from pathlib import Path

import pytest

from tests import samples


@pytest.fixture(scope="session")
def card_data():
    return samples.load_card()


@pytest.fixture(scope="session")
def mroz_data():
    return samples.load_mroz()


@pytest.fixture(scope="session")
def yogo_folder():
    folder = os.environ.get("WEAKID_YOGO_DIR")
    if not folder:
        pytest.skip(
            "Yogo's (2004) data are not distributed with weakid: set WEAKID_YOGO_DIR to the "
            "folder that holds AULQ.txt to USAQ.txt"
        )
    return Path(folder)
