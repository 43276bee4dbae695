"""What observers read, unless the experimenter writes something else."""

DEFAULT_CATEGORIES = ("bad", "poor", "fair", "good", "excellent")

# Without a reference on the screen, then with one.
_QUESTIONS = {
    "pairs": ("Which picture looks better?", "Which picture is closer to the reference?"),
    "rating": ("How good does this picture look?", "How well does it match the reference?"),
    "ranking": (
        "Put the pictures in order, the best first.",
        "Put the pictures in order, the closest to the reference first.",
    ),
    "pidm": ("Mark where the two pictures differ.",) * 2,
}

INSTRUCTIONS = (
    "Sit at your usual distance from the screen and keep to it. Go by your own impression: there "
    "are no wrong answers, and no time limit."
)


def default_question(method: str, show_reference: bool) -> str:
    return _QUESTIONS[method][show_reference]
