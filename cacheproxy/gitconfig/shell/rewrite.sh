# For URLs that insteadOf has sent to a cache: hands over the login for the origin $1, whose
# repositories are below the path $2 on the cache.

hand_over_below() {
  case $3 in get | store) ;; *) return 0 ;; esac
  asked=''
  while read -r line; do
    case $line in path=*) path=${line#path=} ;; esac
    asked=$asked$line$IFS
  done
  origin=$1/${path#"$2"} ask=1 keep=1
  url=$origin
  # A rule that adds a login loses to the cache's rule if it is shorter.
  for key in $(git config --name-only --get-regexp '^url\..*@.*\.insteadof$'); do
    found=${key#url.} found=${found%.insteadof} plain=${found%%://*}://${found#*@}
    case $origin/ in "${plain%/}"/*) url=$found${origin#"$plain"} ;; esac
  done
  printf %s "$asked" | hand_over "$3"
}
