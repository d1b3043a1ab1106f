"""``torchpce export``: a saved model as a file that needs no torch."""

from argparse import ArgumentParser, Namespace

HELP = "write a saved model's prediction for NumPy, C or ONNX"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", metavar="MODEL", help="file written by analyze --save")
    parser.add_argument("-o", "--out", metavar="FILE", required=True, help="a name that ends in .py, .c or .onnx")


def run(options: Namespace) -> None:
    """Write the file, and print how closely it matches the model."""
    from torchpce.estimators import load
    from torchpce.storage.export.files import check_suffix
    from torchpce.study.targets import EXPORT, check_targets

    check_suffix(options.out)
    check_targets([(options.out, EXPORT)], [options.model])
    print(load(options.model).export(options.out))
