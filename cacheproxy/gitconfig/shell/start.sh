# The alias that git runs. Windows cuts a long argument short, so the program is not in it, but
# in the key `_code` or a file which that names. One reading of the config serves all that follows.

set -f
IFS='
'
_config=$(git config --get-regexp "^cacheproxy\.|$_login_keys")
for _line in $_config; do
  case $_line in "cacheproxy.$_helper.code "*) _code=${_line#* } ;; esac
done
case $_code in ./*)
  # In the git directory, which a linked work tree shares with the main one.
  _own=${GIT_DIR:-.git} _shared=.
  test ! -e "$_own/commondir" || read -r _shared <"$_own/commondir"
  case $_shared in /* | ?:/*) _code=$_shared/$_code ;; *) _code=$_own/$_shared/$_code ;; esac
  ;;
esac
case $_code in *.sh)
  test -r "$_code" || exec git "remote-${2%%:*}" "$@"
  # shellcheck disable=SC1090
  . "$_code"
  ;;
*) eval "$(printf %b "$_code")" ;;
esac
