"""Join the bearings of successive windows into tracks. Time is counted in windows here."""
