# For URLs that insteadOf has sent to a cache: hands over the login for the origin $1, whose
# repositories are below the path $2 on the cache.

hand_over_below() {
  case $3 in get | store) ;; *) return 0 ;; esac
  _asked=''
  while read -r _line; do
    case $_line in path=*) _path=${_line#path=} ;; esac
    _asked=$_asked$_line$IFS
  done
  _path=${_path%/info/lfs*}
  _origin=$1/${_path#"$2"} _ask=1 _keep=1
  _url=$_origin
  # A rule that adds a login loses to the cache's rule if it is shorter.
  for _key in $(git config --name-only --get-regexp '^url\..*@.*\.insteadof$'); do
    _found=${_key#url.} _found=${_found%.insteadof} _plain=${_found%%://*}://${_found#*@}
    case $_origin/ in "${_plain%/}"/*) _url=$_found${_origin#"$_plain"} ;; esac
  done
  printf %s "$_asked" | hand_over "$3"
}
