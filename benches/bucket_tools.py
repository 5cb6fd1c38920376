"""How each tool is run on an encrypted archive in a bucket. A command finds the server in $URL."""

from dataclasses import dataclass

from s3_server import BUCKET, CREDENTIALS


@dataclass(frozen=True)
class BucketTool:
    name: str
    settings: str
    """Variables that every command needs."""
    first_backup: str
    backup: str
    list_sets: str
    restore_file: str
    """Puts $FILE of the last set at $DEST/$FILE."""
    quick_check: str
    forget: str
    """Keeps the last $KEEP sets, and frees at once what only the others used."""
    check_with_cache: str = ""
    """The option without which the check would leave the cache aside."""
    tune_key: str = "true"

    def script(self, command: str) -> str:
        return f"export {CREDENTIALS} {self.settings}; {command}"


SIS_IN_BUCKET = BucketTool(
    "sis",
    settings=f'SIS_PASSWORD=x AWS_ENDPOINT_URL="$URL" AWS_ALLOW_HTTP=true ARCHIVE=s3://{BUCKET}/archive',
    first_backup='sis backup --encrypt "$TREE" "$ARCHIVE"',
    backup='sis backup "$TREE" "$ARCHIVE"',
    list_sets='sis list "$ARCHIVE"',
    restore_file='sis restore "$ARCHIVE" "$DEST" "$FILE"',
    quick_check='sis check --quick "$ARCHIVE"',
    forget='sis forget "$ARCHIVE" --keep-last "$KEEP" --grace 0s',
)

RESTIC_IN_BUCKET = BucketTool(
    "restic",
    settings=f'RESTIC_PASSWORD=x RESTIC_REPOSITORY="s3:$URL/{BUCKET}/archive"',
    first_backup='cd "$TREE"; restic init; restic -q backup .',
    backup='cd "$TREE"; restic -q backup .',
    list_sets="restic snapshots",
    restore_file='restic -q restore latest --target "$DEST" --include "/$FILE"',
    quick_check="restic -q check",
    forget='restic -q forget --keep-last "$KEEP" --prune',
    check_with_cache="--with-cache",
    # restic fits the cost of a key to the speed of the machine, which may have been busy when the bucket was filled.
    tune_key="restic key passwd --new-password-file <(echo x)",
)
