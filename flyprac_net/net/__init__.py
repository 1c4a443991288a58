"""Endpoints, and the asyncio API that drives the protocol over them."""
