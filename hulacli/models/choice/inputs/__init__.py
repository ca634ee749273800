"""From a table and a spec to checked, stored cases."""
