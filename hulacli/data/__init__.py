"""From files to checked columns to blocks of cases."""
