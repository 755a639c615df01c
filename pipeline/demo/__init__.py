"""The demo: a made-up town, and made-up riders and traffic for any feed."""
