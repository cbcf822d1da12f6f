"""The long studies behind the figures in the manual. The tests run a small part of each."""
