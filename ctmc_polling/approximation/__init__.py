"""What every numerical solver shares. A solver supplies the `interfaces`, and gets a `Solution`."""
