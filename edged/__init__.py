"""An HTTP caching proxy that learns its traffic. No module of this package is a public interface."""

import edged_compiled  # noqa: F401 (makes later imports find the compiled modules)
