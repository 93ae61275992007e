"""Every release opens the first `recipes` file, and version 2 of markov's estimates.

format2.msgpack.xz was made by running this module. Released data is never remade.
"""

import asyncio
import lzma
import tempfile
import time
from pathlib import Path

import msgspec

from edged import clock
from edged.cache.policy import estimates
from edged.cache.policy.recipe_file import RecipeFile
from edged.cache.policy.recipes import Recipe, Recipes
from edged.cache.purge.journal import PurgeJournal
from edged.http.vary import Variant
from tests.cache.fuzzing import exercise, new_cache

FIXTURE = Path(__file__).with_name("format2.msgpack.xz")
RECIPES = {
    1: Recipe(b"http://site.test/plain?a=1"),
    2**63 - 1: Recipe(b"http://site.test/de", Variant((b"accept-language",), (b"de",)), (b"a", b"b"), True),
}


def open_recipes(directory, recipes):
    file = RecipeFile(directory, recipes, PurgeJournal(directory / "purges"), lambda url: None)
    asyncio.run(file.restore())
    return file


def test_recipes(stored, caplog):
    open_recipes(stored, recipes := Recipes())
    assert (dict(recipes), caplog.messages) == (RECIPES, [])


def test_markovs_calibration(stored, caplog):
    cache = new_cache("markov")
    estimates.restore(stored, "markov", cache.policy)
    assert caplog.messages == []
    *_, calibration = cache.policy.save()
    assert sum(calibration["actual"]) > 0
    exercise(cache, 300, clock.now())
    assert len(cache) > 0


def saved_recipes(directory):
    file = open_recipes(directory, recipes := Recipes())
    for key, recipe in RECIPES.items():
        recipes.learn(key, recipe)
    asyncio.run(file.save())
    return (directory / "recipes").read_bytes()


def make(directory):
    saved_recipes(directory)
    exercise(cache := new_cache("markov"), 3000, time.time())
    asyncio.run(estimates.save(directory, "markov", cache.policy))
    files = {name: (directory / name).read_bytes() for name in ("recipes", "estimates-markov")}
    FIXTURE.write_bytes(lzma.compress(msgspec.msgpack.encode({"files": files, "made_at": time.time()})))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch))
