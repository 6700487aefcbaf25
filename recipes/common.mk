# Rules that every recipe shares.
