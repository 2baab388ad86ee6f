"""What to do when a file does not say enough of its samples. That depends on where it is named."""

from dataclasses import dataclass

_WHO_WRITES_WHAT = (
    "rtl_sdr writes cu8, hackrf_transfer cs8, UHD's rx_samples_to_file cs16, and GNU Radio cf32."
)


@dataclass(frozen=True)
class Advice:
    """A remedy for each problem. The braces stand for a SigMF datatype, or for a flag."""

    no_datatype: str
    real_numbers: str
    broken_wav: str
    broken_sdriq: str
    name_contradicts_header: str
    name_is_ambiguous: str


FOR_SNIFF = Advice(
    no_datatype=f"Give --datatype: {_WHO_WRITES_WHAT}",
    real_numbers="Save it as I + 1j * Q. If I and Q alternate in it, give --datatype {datatype}.",
    broken_wav="Copy it again, or give --datatype.",
    broken_sdriq="Give --sample-rate, and --datatype cs16 for 16-bit samples or cs32 for 24-bit "
    "ones.",
    name_contradicts_header="The header is believed, unless you give {flag}.",
    name_is_ambiguous="Give {flag}.",
)
FOR_A_LAB = Advice(
    no_datatype="Put its rate and type in its name, as in air_2Msps.cu8, and give that as the "
    f"interferer's `path`: {_WHO_WRITES_WHAT}",
    real_numbers="Save it as I + 1j * Q.",
    broken_wav="Copy it again.",
    broken_sdriq="Put its rate and type in its name, as in air_2Msps.cs16, or with cs32 for 24-bit "
    "samples. Give that as the interferer's `path`.",
    name_contradicts_header="The header is believed.",
    name_is_ambiguous="Leave only one of them in its name.",
)
"""A lab's file gives an interferer's path, and nothing else about the file."""
