"""Is f_NL unbiased, is its error bar true, and how do the filters compare? See docs/validation.md."""
