"""Addresses that users give."""

import httpx

from stream_lnet.errors import InputError


def web_url(text: str) -> httpx.URL | None:
    """Return the address, if it is one that a request can go to."""
    try:
        url = httpx.URL(text.strip())
    except (httpx.InvalidURL, UnicodeError):
        return None
    return url if url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16 else None


def parse_url(text: str, what: str) -> httpx.URL:
    """Return the address that the flag or thing ``what`` was given. No error cites it, as it may hold a secret."""
    if (url := web_url(text)) is None:
        raise InputError(f"{what} must be a URL that starts with http:// or https://")
    return url
