//! One colour and one marker for each join.
//!
//! No palette keeps 26 colours apart for every eye. The joins that share a panel of lines have colours
//! from Okabe and Ito's palette or Paul Tol's, and differ in their markers too; bars carry their names.

use plotters::style::RGBColor;

use Marker::*;

pub const INK: RGBColor = rgb(0x222222);
pub const GREY: RGBColor = rgb(0x666666);
pub const GRID: RGBColor = rgb(0xe2e2e2);
pub const MARK: RGBColor = rgb(0xffe08a);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Marker {
    Circle,
    Square,
    Up,
    Diamond,
    Down,
    Cross,
    Ring,
    Left,
    Right,
}

const MARKERS: [Marker; 9] = [Circle, Square, Up, Diamond, Down, Cross, Ring, Left, Right];

const JOINS: [(&str, u32, Marker); 27] = [
    ("blsj", 0x004488, Circle),
    ("lsj", 0x6699cc, Ring),
    ("mway", 0xddaa33, Square),
    ("mway-ls", 0x997700, Diamond),
    ("mpsm", 0xbb5566, Up),
    ("mpsm-ls", 0xee99aa, Down),
    ("lmpsm", 0x663333, Left),
    ("nphj", 0x225555, Right),
    ("phj", 0x44aa99, Cross),
    ("lnphj", 0x999933, Left),
    ("lphj", 0xaa4499, Down),
    ("uhj", 0x557700, Diamond),
    ("auto", 0x888888, Ring),
    ("rmi-inlj", 0x56b4e9, Square),
    ("grmi-inlj", 0x332288, Ring),
    ("bgrmi-inlj", 0x0072b2, Circle),
    ("rshash-inlj", 0x009e73, Diamond),
    ("alex-inlj", 0x117733, Left),
    ("art-inlj", 0xe69f00, Up),
    ("css-inlj", 0x882255, Right),
    ("bcss-inlj", 0xcc79a7, Down),
    ("hash-inlj", 0xd55e00, Cross),
    ("cuckoo-inlj", 0x000000, Right),
    ("rs-inlj", 0xbbcc33, Up),
    ("brmi-inlj", 0x99ddff, Diamond),
    ("prmi-inlj", 0x77aadd, Down),
    ("pgrmi-inlj", 0x9970ab, Square),
];

/// Colours for joins that [`JOINS`] does not list. No listed join has one, so a new join never looks like
/// those.
const SPARE_COLOURS: [u32; 7] = [0xee3377, 0x33bbee, 0xee7733, 0x009988, 0xcc3311, 0x7744dd, 0x66aa00];

const fn rgb(hex: u32) -> RGBColor {
    RGBColor((hex >> 16) as u8, (hex >> 8) as u8, hex as u8)
}

/// The look of a join's `variant`th series. Series without a join, such as shuffles, are shades of grey.
pub fn series(join: Option<&str>, variant: usize) -> (RGBColor, Marker) {
    let Some(join) = join else {
        return (
            rgb([0x777777, 0x111111, 0xaaaaaa, 0x444444][variant % 4]),
            MARKERS[variant % MARKERS.len()],
        );
    };
    let (colour, marker) = match JOINS.into_iter().find(|(name, ..)| *name == join) {
        Some((_, colour, marker)) => (colour, marker),
        None => {
            // The name alone decides, so that the join looks the same in every figure.
            let hash: usize = join.bytes().map(usize::from).sum();
            (SPARE_COLOURS[hash % SPARE_COLOURS.len()], MARKERS[hash % MARKERS.len()])
        }
    };
    let first = MARKERS.iter().position(|&other| other == marker).unwrap_or(0);
    (rgb(colour), MARKERS[(first + variant) % MARKERS.len()])
}

/// Pale colours for parts of a bar, which take dark text and pass for no join.
pub fn part(number: usize) -> RGBColor {
    const PALE: [u32; 9] =
        [0xbbbbbb, 0x88bbe8, 0xf2e394, 0xf0a888, 0xa8dcc8, 0xd8b8e8, 0xe4e4e4, 0xc4d070, 0xffd0d8];
    rgb(PALE[number % PALE.len()])
}

/// From near white to dark blue, for a share from 0 to 1.
pub fn heat(share: f64) -> RGBColor {
    let mix = |light: f64, dark: f64| (light + (dark - light) * share) as u8;
    RGBColor(mix(240.0, 8.0), mix(246.0, 48.0), mix(252.0, 107.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::distinct;

    #[test]
    fn no_two_joins_share_a_colour() {
        assert_eq!(distinct(JOINS.map(|(name, ..)| series(Some(name), 0).0)).len(), JOINS.len());
        assert!(JOINS.iter().all(|(_, colour, _)| !SPARE_COLOURS.contains(colour)));
    }
}
