//! Notation, JSON and the checks, on known items and on random ones.

use proptest::prelude::*;

use super::*;
use crate::testing::{hex, seeded};

fn item(notation: &str) -> Item {
    notation.parse().unwrap_or_else(|error| panic!("{notation}: {error}"))
}

/// A head in any width that holds its argument.
fn heads(major: u8, argument: u64) -> impl Strategy<Value = Vec<u8>> {
    (0..5_usize).prop_map(move |least| {
        let (info, len) = [(argument as u8, 0), (24, 1), (25, 2), (26, 4), (27, 8)]
            .into_iter()
            .skip(least)
            .find(|&(_, len)| if len == 0 { argument < 24 } else { u128::from(argument) < 1 << (8 * len) })
            .unwrap();
        [&[major << 5 | info][..], &argument.to_be_bytes()[8 - len..]].concat()
    })
}

fn strings(major: u8) -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        any::<Vec<u8>>(),
        any::<String>().prop_map(String::into_bytes),
        "[\\x00-\\xa0\\u{2028}]{0,9}".prop_map(String::into_bytes)
    ]
    .prop_flat_map(move |content| {
        heads(major, content.len() as u64).prop_map(move |head| [head, content.clone()].concat())
    })
}

/// Well-formed items in every encoding, valid or not.
fn items() -> impl Strategy<Value = Vec<u8>> {
    let numbers = || (any::<u64>(), 0..64_u32).prop_map(|(number, shift)| number >> shift);
    let chunked = |major: u8| {
        prop::collection::vec(strings(major), 0..3)
            .prop_map(move |chunks| [vec![major << 5 | 31], chunks.concat(), vec![0xff]].concat())
    };
    let leaf = prop_oneof![
        (0..2_u8, numbers()).prop_flat_map(|(major, number)| heads(major, number)),
        (2..4_u8).prop_flat_map(strings),
        (2..4_u8).prop_flat_map(chunked),
        any::<u8>().prop_map(|value| if value < 32 { vec![0xe0 | (value % 24)] } else { vec![0xf8, value] }),
        any::<u16>().prop_map(|bits| [&[0xf9][..], &bits.to_be_bytes()].concat()),
        (any::<u32>(), 0..32_u32).prop_map(|(bits, zeros)| [
            &[0xfa][..],
            &(bits >> zeros << zeros).to_be_bytes()
        ]
        .concat()),
        (any::<u64>(), 0..64_u32).prop_map(|(bits, zeros)| [
            &[0xfb][..],
            &(bits >> zeros << zeros).to_be_bytes()
        ]
        .concat()),
    ];
    leaf.prop_recursive(4, 30, 4, move |inner| {
        let container = (4..6_u8, prop::collection::vec([inner.clone(), inner.clone()], 0..3), any::<bool>())
            .prop_flat_map(|(major, pairs, open)| {
                let body = pairs.concat().concat();
                heads(major, pairs.len() as u64 * if major == 4 { 2 } else { 1 }).prop_map(move |head| {
                    if open {
                        [&[major << 5 | 31], &body[..], &[0xff]].concat()
                    } else {
                        [&head[..], &body].concat()
                    }
                })
            });
        let tagged = (prop_oneof![0..35_u64, numbers()].prop_flat_map(|tag| heads(6, tag)), inner)
            .prop_map(|(tag, item)| [tag, item].concat());
        prop_oneof![container, tagged]
    })
}

#[test]
fn notation_shows_every_encoding_and_reads_back_to_it() {
    for (bytes, notation) in [
        ("3bffffffffffffffff", "-18446744073709551616"),
        ("190007", "7_1"),
        ("a2 6161 f6 01 82f4f7", r#"{"a": null, 1: [false, undefined]}"#),
        ("9f 9800 bfff ff", "[_ [_0 ], {_ }]"),
        ("5f 4101 5800 ff", "(_ h'01', h''_0)"),
        ("82 5fff 7fff", r#"[''_, ""_]"#),
        ("d80161 2f", r#"1_0("/")"#),
        ("67 1b0a22c29b5c7f", r#""\u001b\n\"\u009b\\\u007f""#),
        ("62 c328", r#""" h'c328'"#),
        ("84 f94100 fa40200000 fb3fb999999999999a f98000", "[2.5, 2.5_2, 0.1, -0.0]"),
        ("84 f97e00 fa7fc00000 f97e01 fbfff0000000000000", "[NaN, NaN_2, float'7e01', -Infinity_3]"),
        ("82 f3 f8c8", "[simple(19), simple(200)]"),
    ] {
        assert_eq!(Item::from_bytes(hex(bytes)).unwrap().to_string(), notation);
        assert_eq!(item(notation).as_bytes(), hex(bytes), "{notation}");
    }
}

#[test]
fn every_way_of_writing_is_read() {
    for (written, plain) in [
        ("[0x1F, 0o17, -0b11, +2, 0x1.8p1, 1E2,] # the end", "[31, 15, -3, 2, 3.0, 100.0]"),
        ("/ before / { \"a\" / key / : 1 }", r#"{"a": 1}"#),
        (
            "[h'01 /one/ 02', b64'AQI', b64'-_8=', b32'AEBA', h32'0410', 'a\\'b']",
            "[h'0102', h'0102', h'fbff', h'0102', h'0102', h'612762']",
        ),
        ("[<<1, [2]>>, <<>>, 24(<< <<1>> >>)]", "[h'018102', h'', 24(h'4101')]"),
        ("[\"a\" \"b\"\n h'63', 'a' + h'62' <<1>>]", r#"["abc", h'616201']"#),
        (r#""\ud83d\ude00\/\u00e9""#, "\"😀/é\""),
        ("18446744073709551616", "2(h'010000000000000000')"),
        (
            "[0x10000000000000000, -0X10000000000000001, +18446744073709551616]",
            "[2(h'010000000000000000'), 3(h'010000000000000000'), 2(h'010000000000000000')]",
        ),
        (
            "[-0x10000000000000000, -18446744073709551617]",
            "[-18446744073709551616, 3(h'010000000000000000')]",
        ),
        ("[_i 1_i, simple(0x14)]", "[1, false]"),
    ] {
        assert_eq!(item(written).to_string(), plain);
    }
    let sequence = "\u{feff}1, \"a\"\r\n\"b\" \"c\" [\r\n],\r\n";
    for saved in [
        sequence.as_bytes().to_vec(),
        sequence.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        sequence.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        assert_eq!(
            Vec::from_iter(Notation::new(&saved[..]).map(|item| item.unwrap().to_string())),
            ["1", "\"a\"", "\"bc\"", "[]"]
        );
    }
}

#[test]
fn a_mistake_in_notation_has_its_kind_line_and_column() {
    use ErrorKind::{Malformed, TooLarge, Truncated};
    for (text, kind, place) in [
        ("[1,\n 2", Truncated, (2, 3)),
        ("\"é", Truncated, (1, 3)),
        ("1 / open", Truncated, (1, 9)),
        ("", Truncated, (1, 1)),
        ("[1\n  2]", Malformed, (2, 3)),
        ("{\"a\" bad}", Malformed, (1, 6)),
        ("{a: 1}", Malformed, (1, 2)),
        ("1 2", Malformed, (1, 3)),
        (" 256_0", Malformed, (1, 2)),
        ("1_", Malformed, (1, 1)),
        ("simple(24)", Malformed, (1, 1)),
        ("0x1p99999999999", Malformed, (1, 1)),
        ("1e999", Malformed, (1, 1)),
        ("h'0'", Malformed, (1, 1)),
        ("\"\\ud83d\"", Malformed, (1, 1)),
        ("(_ 'a', \"b\")", Malformed, (1, 9)),
        ("-1(0)", Malformed, (1, 1)),
        (&"[".repeat(100_000), TooLarge, (1, 129)),
        (&"<<".repeat(100_000), TooLarge, (1, 257)),
        (&"9".repeat(100_000), TooLarge, (1, 1)),
    ] {
        let error = text.parse::<Item>().unwrap_err();
        assert_eq!((error.kind(), error.line_and_column()), (kind, Some(place)), "{error}");
    }
}

#[test]
fn each_class_of_input_in_appendix_f_is_truncated_or_malformed() {
    let truncated =
        "19 3a0000 78 b900 d8 f8 fa00 4201 7a00000100ab 830102 a2010203 8181 c6 5f4101 7f 9f02 bf0304 9f9fff";
    let malformed = "1d 3e 5c 9e dc fd f801 f81e 5f02ff 5f20ff 7f4101ff 5f81ff 7fc0ff 5f5fffff ff 8203ff a104ff c6ff bf05ff 1f 3f df";
    for (inputs, kind) in [(truncated, ErrorKind::Truncated), (malformed, ErrorKind::Malformed)] {
        for input in inputs.split(' ') {
            assert_eq!(Item::from_bytes(hex(input)).unwrap_err().kind(), kind, "{input}");
            let error = Sequence::new(&hex(&format!("f6f6{input}"))[..]).find_map(Result::err).unwrap();
            assert!(error.kind() == kind && error.offset() >= Some(2), "{input}: {error}");
        }
    }
    assert_eq!(Item::from_bytes(hex("5bffffffffffffffff")).unwrap_err().kind(), ErrorKind::TooLarge);
}

#[test]
fn validity_covers_text_keys_and_tags() {
    for valid in [
        r#"{1: 0, 1.0: 0, "1": 0, '1': 0, 1(1): 0, [1]: 0, [[1]]: 0, {1: 2}: {1: 2}, {1: 3}: 0, NaN: 0, float'7e01': 0}"#,
        r#"[0("2031-02-03T04:05:06.7+01:00"), 1(-1.5), 3(h''), 4([-2, 2(h'01')]), 5([_ 1, -3]), 23(1), 24(<<[]>>)]"#,
        r#"55799([32("../a%20b?c:d#e"), 33("_w"), 34("/w=="), 99(null)])"#,
    ] {
        assert_eq!(item(valid).check(), Ok(()), "{valid}");
    }
    for (invalid, offset) in [
        (r#"[1, "" h'ff']"#, 2),
        (r#"(_ "" h'c3', "" h'a9')"#, 0),
        ("{1: 0, 2: 0, 1_2: 0}", 5),
        (r#"{"ab": 0, (_ "a", "b"): 0}"#, 5),
        ("{0.0: 0, -0.0_3: 0}", 5),
        ("{{1: 2, 3: 4}: 0, {_ 3: 4, 1: 2}: 0}", 7),
        (r#"[0("2031-02-30T04:05:06Z")]"#, 1),
        (r#"0("2031-02-03 04:05:06Z")"#, 0),
        (r#"1("1")"#, 0),
        ("2(1)", 0),
        ("4([1.5, 1])", 0),
        ("5([1, 2, 3])", 0),
        ("24(h'0101')", 0),
        (r#"32("a b")"#, 0),
        (r#"33("_w==")"#, 0),
        (r#"34("/x==")"#, 0),
        ("55799(21([2(1)]))", 5),
    ] {
        let error = item(invalid).check().unwrap_err();
        assert_eq!((error.kind(), error.offset()), (ErrorKind::Invalid, Some(offset)), "{invalid}");
    }
}

#[test]
fn json_is_exact_and_honours_the_tags_for_bytes() {
    for (notation, json) in [
        (
            "[18446744073709551615, -18446744073709551616, 1.0, 1e300]",
            "[18446744073709551615,-18446744073709551616,1.0,1e300]",
        ),
        ("[NaN, Infinity, undefined, simple(9), true, 99(7)]", "[null,null,null,null,true,7]"),
        (
            "[h'fbff', 22([h'fbff', 21(h'fbff')]), 23({h'0a': h'fbff'})]",
            r#"["-_8",["+/8=","-_8"],{"0A":"FBFF"}]"#,
        ),
        ("22([2(h'fb'), 3(h'fb')])", r#"["-w","~-w"]"#),
        (r#"{_ -1_1: (_ "a", "\u001b"), ["x"]: {}}"#, r#"{"-1":"a\u001b","[\"x\"]":{}}"#),
    ] {
        assert_eq!(item(notation).to_json().unwrap(), json);
    }
    assert_eq!(item(r#"{1: 0, "1": 0}"#).to_json().unwrap_err().offset(), Some(3));
}

#[test]
fn pretty_notation_explains_tags() {
    let pretty = r#"{
  "when": 1(1900000000.25) / 2030-03-17T17:46:40.25Z /,
  "big": 3(h'0100000000000000ff') / -18446744073709551872 /,
  "price": 4([-2, 1999]) / 1999 * 10^-2 /,
  "inner": 24(h'8161 2f') / embedded: ["\u002f"] /,
  "bad": 2(1) / invalid: it must hold a byte string /,
  "list": [
    [1, 2],
    {}
  ]
}"#;
    assert_eq!(format!("{:#}", item(pretty)), pretty.replace("61 2f", "612f"));
}

#[test]
fn a_field_can_be_kept_raw_and_decoded_later() {
    let (kind, body): (String, Item) = item(r#"["reading", {"celsius": 21}]"#).decode().unwrap();
    assert_eq!(
        (&*kind, body.decode::<std::collections::HashMap<String, u8>>().unwrap()["celsius"]),
        ("reading", 21)
    );
    assert_eq!(body.decode::<u8>().unwrap_err().kind(), ErrorKind::Mismatch);
    assert_eq!(Item::encode(&[body]).unwrap(), item(r#"[{"celsius": 21}]"#));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_items_go_through_notation_to_the_same_bytes(items in prop::collection::vec(items(), 0..4), cut in 1..40_usize) {
        let bytes = items.concat();
        let trickle = bytes.chunks(cut).fold(Box::new(std::io::empty()) as Box<dyn std::io::Read>, |all, part| Box::new(std::io::Read::chain(all, part)));
        let read: Vec<Item> = Sequence::new(trickle).collect::<Result<_, _>>()?;
        prop_assert_eq!(Vec::from_iter(read.iter().map(Item::as_bytes)), items);
        for pretty in [false, true] {
            let text: String = read.iter().map(|item| if pretty { format!("{item:#}\n") } else { format!("{item}\n") }).collect();
            prop_assert!(!text.contains(|c: char| c.is_control() && c != '\n'));
            prop_assert_eq!(&Notation::new(text.as_bytes()).collect::<Result<Vec<_>, _>>()?, &read);
        }
        for item in read {
            if let (_, Ok(json)) = (item.check(), item.to_json()) {
                serde_json::from_str::<serde::de::IgnoredAny>(&json)?;
            }
        }
    }

    #[test]
    fn whatever_notation_is_read_is_well_formed(text in r#"([\[\]{}(),:_'"<>/#\\+. -]|<<|>>|0x|[0-9]|[eEpPih]|b64|simple|float|NaN|u){0,14}"#) {
        for item in Notation::new(text.as_bytes()).flatten() {
            Item::from_bytes(item.into_bytes())?;
        }
    }
}
