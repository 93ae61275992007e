"""One request's way: lookup, shared fetch, revalidation, slices, pass and tunnel."""
