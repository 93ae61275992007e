"""An HTTP caching proxy that learns its traffic. No module of this package is a public interface."""
