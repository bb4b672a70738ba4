"""Advice on a broker's certificate that was refused."""

import ssl

# What to make, by OpenSSL's code for each check that only its strict mode does.
_STRICT = {
    85: "the broker's certificate again with `-addext authorityKeyIdentifier=keyid`",
    86: "the CA's certificate again, from the same key, with `-addext subjectKeyIdentifier=hash`",
    89: "the CA's certificate again, from the same key, with `-addext basicConstraints=critical,CA:TRUE`",
    92: "the CA's certificate again, from the same key, with `-addext keyUsage=critical,keyCertSign,cRLSign`",
}


def advice(error: BaseException | None) -> str:
    """A sentence to follow the error's own text, or nothing."""
    if not (isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _STRICT):
        return ""
    return (
        f". From 3.13, Python checks certificates strictly. Make {_STRICT[error.verify_code]}; "
        "navwatch's docs/deployment.md has the commands, under TLS"
    )
