import pytest

pytest.register_assert_rewrite("tests.origins.conversations")
