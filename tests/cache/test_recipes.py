"""The recipes' bounds, and their file."""

import asyncio
import tracemalloc

import pytest

from edged.cache import frames
from edged.cache.policy.recipe_file import RecipeFile
from edged.cache.policy.recipes import Recipe, Recipes
from edged.cache.purge.journal import PurgeJournal
from edged.http.purges import Purge
from edged.http.vary import Variant

GERMAN = Variant((b"accept-language",), (b"de",))


def page(number, padding=b""):
    return Recipe(b"http://a/%d%b" % (number, padding), GERMAN, (b"tag%d" % number,))


def filled(count):
    recipes = Recipes()
    for key in range(count):
        recipes.learn(key, page(key))
    return recipes


def save(directory, recipes, journal):
    file = RecipeFile(directory, recipes, journal, lambda url: None)
    asyncio.run(file.restore())
    asyncio.run(file.save())


def restored(directory, journal):
    asyncio.run(RecipeFile(directory, recipes := Recipes(), journal, lambda url: None).restore())
    return dict(recipes)


@pytest.fixture
def journal(tmp_path):
    return PurgeJournal(tmp_path / "purges")


@pytest.mark.parametrize("padding", [b"", b"x" * 2000], ids=["short", "long"])
def test_one_off_urls_are_bounded_in_bytes_and_spare_the_popular(padding):
    recipes = Recipes(most_bytes=2 << 20)
    for key in [*range(100)] * 2:
        recipes.learn(key, page(key))
    tracemalloc.start()
    try:
        for key in range(100, 5000):
            recipes.learn(key, page(key, padding))
        assert tracemalloc.get_traced_memory()[0] < 2 << 20
    finally:
        tracemalloc.stop()
    assert all(recipes.get(key) for key in [*range(100), 4999])


def test_the_wait_after_a_failure_doubles_up_to_six_hours():
    recipe, waits = page(1), []
    for _ in range(12):
        recipe.postpone(1000.0)
        waits.append(recipe.retry_at - 1000.0)
    assert (waits[:3], waits[-1]) == ([60, 120, 240], 6 * 3600)


def test_no_credential_is_saved(tmp_path, journal):
    recipes = filled(3)
    recipes.learn(3, Recipe(b"http://a/", Variant((b"x-api-key",), (b"secret",))))
    recipes.learn(4, Recipe(b"http://a/", Variant((b"cookie",), (b"\x01secret",))))
    save(tmp_path, recipes, journal)
    assert b"secret" not in (tmp_path / "recipes").read_bytes()
    assert restored(tmp_path, journal) == {key: page(key) for key in range(3)}


def test_purges_hold_over_an_older_file(tmp_path, journal):
    recipes = filled(5)
    journal.add(under_way := Purge("prefix", b"/0"))
    recipes.purges.append(under_way)
    save(tmp_path, recipes, journal)
    for purge in (Purge("url", b"//a/1"), Purge("tag", b"tag2"), Purge("url", b"/3", soft=True)):
        journal.add(purge)
    assert set(restored(tmp_path, PurgeJournal(tmp_path / "purges"))) == {3, 4}
    journal.settle(journal.next_generation())
    assert restored(tmp_path, journal) == {}


@pytest.mark.parametrize(
    ("damage", "least_kept"),
    [
        (lambda data: data[: -len(frames.frame([]))], 1000),
        (lambda data: data[:-100] + b"?" + data[-99:], 800),
        (lambda data: data.replace(b"recipes 1", b"recipes 2"), 0),
        (lambda data: data[:16], 0),
        (lambda data: data[:16] + frames.frame(1 << 61) + frames.frame([["wrong"]]), 0),
    ],
)
def test_a_damaged_file_is_set_aside(tmp_path, journal, caplog, damage, least_kept):
    save(tmp_path, filled(1000), journal)
    path = tmp_path / "recipes"
    path.write_bytes(damaged := damage(path.read_bytes()))
    assert len(restored(tmp_path, journal)) >= least_kept
    assert "cannot read all of the saved recipes" in caplog.text
    assert (tmp_path / "recipes.unreadable").read_bytes() == damaged


def test_a_file_that_was_not_read_yet_is_not_overwritten(tmp_path, journal):
    save(tmp_path, filled(3), journal)
    asyncio.run(RecipeFile(tmp_path, Recipes(), journal, lambda url: None).save())
    assert len(restored(tmp_path, journal)) == 3
