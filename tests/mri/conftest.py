from tests.ct.conftest import told  # noqa: F401
