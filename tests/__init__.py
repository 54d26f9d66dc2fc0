"""The tests are a package so that worker processes can import their helpers."""
