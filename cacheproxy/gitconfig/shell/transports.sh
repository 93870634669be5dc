# Git cannot tie a helper to a URL, only to a remote's name. So when any remote is on a cached
# host, the helper also gets an origin that is not HTTP, and must connect it as git would have.

other_transport() {
  test -z "$CACHEPROXY_EXPLAIN" || exit 0
  # Git has applied insteadOf to the URL, and would do so again. The longest rule wins.
  _count=${GIT_CONFIG_COUNT:-0}
  export "GIT_CONFIG_KEY_$_count=url.$_url.insteadOf" "GIT_CONFIG_VALUE_$_count=$_url"
  export GIT_CONFIG_COUNT=$((_count + 1))
  case $_url in
  '' | "$_name")
    say "this repository has no remote named $_name; run cacheproxy doctor"
    listen connect
    ;;
  ssh://* | git+ssh://* | ssh+git://*) over_ssh ;;
  file://*) on_this_machine ;;
  git://*) by_fetching ;;
  *://*) exec git "remote-${_url%%:*}" "$@" ;;
  [A-Za-z]:[/\\]*) on_this_machine ;;
  *)
    case ${_url%%/*} in *:*) over_ssh ;; esac
    if test -f "$_url"; then by_fetching; else on_this_machine; fi
    ;;
  esac
  exit 128
}

# Git is given this in place of a program, and so shows what it would have run that with.
# shellcheck disable=SC2016
_showing='printf "@word %s\n" "$GIT_PROTOCOL" "$@" >&2'

over_ssh() {
  listen_for_service
  # shellcheck disable=SC2016
  _ssh=${GIT_SSH_COMMAND:-$(git config core.sshCommand || echo '"${GIT_SSH:-ssh}"')}
  # Git tells the kinds of ssh apart by their names, or else by trying -G.
  case $_ssh in
  *[Tt]ortoise[Pp]link*) _variant=tortoiseplink ;;
  *[Pp][Ll][Ii][Nn][Kk]*) _variant=plink ;;
  ssh | 'ssh '* | */ssh | */'ssh '* | *ssh.exe*) _variant=ssh ;;
  *) case ${GIT_SSH:-ssh} in *[Pp]link*) _variant=plink ;; *) _variant=auto ;; esac ;;
  esac
  _words=$(GIT_SSH_VARIANT=${GIT_SSH_VARIANT:-$(git config ssh.variant || echo $_variant)} \
    GIT_SSH_COMMAND="f() { test \"\$1\" != -G || { $_ssh \"\$@\"; exit; }; $_showing; }; f" \
    git ls-remote --upload-pack="$_service" -- "$_url" 2>&1 </dev/null)
  connect "$_ssh $_family"
}

on_this_machine() {
  listen_for_service
  _words=$(git ls-remote --upload-pack="f() { $_showing; }; f" -- "$_url" 2>&1 </dev/null)
  connect "$_service"
}

listen_for_service() {
  listen connect option
  _service=${_command#connect } _family=''
  for _line in $_options; do
    case $_line in
    'option family ipv'?) _family=-${_line##*v} ;;
    'option servpath "'*)
      # Quoted as in C, which is nearly how printf reads its format.
      # shellcheck disable=SC2059
      _service=$(printf "$(printf '%s\n' "${_line#*\"}" | sed 's/"$//; s/\\"/\\042/g; s/%/%%/g')")
      ;;
    'option servpath '*) _service=${_line#option servpath } ;;
    esac
  done
}

connect() {
  _program=$1
  set --
  for _line in $_words; do
    case $_line in '@word '*) set -- "$@" "${_line#@word }" ;; esac
  done
  test $# -gt 0 || { printf '%s\n' "$_words" >&2; exit 128; }
  # shellcheck disable=SC2046
  unset $(git rev-parse --local-env-vars)
  test "$_command" != 'connect git-upload-pack' || export GIT_PROTOCOL="$1"
  shift
  echo
  exec sh -c "$_program \"\$@\"" "$_program" "$@"
}

# For git:// and bundles, which only git itself can read.
by_fetching() {
  _wants='' _depth=''
  while read -r _command; do
    case $_command in
    capabilities) printf 'fetch\noption\n\n' ;;
    'option depth '*) _depth=--depth=${_command##* } && echo ok ;;
    'option '*) echo unsupported ;;
    list)
      _refs=$(git ls-remote -- "$_url" </dev/null) || exit 128
      printf '%s\n\n' "$_refs" | tr '\t' ' '
      ;;
    'fetch '*) _wants=$_wants${_command##* }$_nl ;;
    '')
      test -n "$_wants" || exit 0
      printf %s "$_wants" |
        git fetch --quiet --no-tags --no-write-fetch-head ${_depth:+"$_depth"} --stdin -- "$_url" >&2 || exit 128
      _wants=''
      echo
      ;;
    *) say "cannot do this with $_url: $_command" && exit 128 ;;
    esac
  done
  exit 0
}
