"""Keep the password in a connection string out of everything that we show or save."""

import re
from urllib.parse import quote, unquote

# A password typed without escaping may hold "@", "/" or "?": it runs to the last "@" that comes
# before the URL's own parameters.
_IN_URL = re.compile(r"(://[^:/]*:)((?:(?!/[\w.-]*\?[a-z_]+=).)*)(?=@)")
_AS_SETTING = re.compile(
    r"(?i)((?:password|pwd)\s*=\s*)('(?:\\.|[^'\\])*'|(?:(?![&\s]\s*\w+=)[^\n])+)"
)
_FROM_ENVIRONMENT = re.compile(r"\$\{\w+\}")


def redact(text: str) -> str:
    """Return `text` with "***" for each password. A bare ${NAME} is no secret, and stays."""

    def hide(found: re.Match[str]) -> str:
        return found[0] if _FROM_ENVIRONMENT.fullmatch(found[2]) else f"{found[1]}***"

    return _AS_SETTING.sub(hide, _IN_URL.sub(hide, text))


def escaped(url: str) -> str:
    """Percent-encode the password, so that the driver cannot take part of it for the host."""
    return _IN_URL.sub(lambda found: found[1] + quote(unquote(found[2]), safe=""), url, count=1)


def scrub(message: str, url: str) -> str:
    """Return a driver's `message` without the password of `url`, in any of its spellings."""
    message = redact(message)
    for pattern in (_IN_URL, _AS_SETTING):
        for _, secret in pattern.findall(url):
            plain = unquote(secret.strip("'"))
            for spelling in filter(None, (secret, plain, quote(plain, safe=""))):
                message = message.replace(spelling, "***")
    return message
