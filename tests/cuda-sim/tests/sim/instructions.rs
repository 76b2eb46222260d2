//! Single instructions on the operands where the PTX ISA departs from the obvious.

use crate::gpu::{Gpu, ptx, shape};

/// Each case leaves its result in `%d0` if it names that register, or else `%r0`, or else `%p0`.
#[track_caller]
fn check(cases: &[(&str, u64)]) {
    for &(code, expected) in cases {
        let widen = match code {
            _ if code.contains("%d0") => "",
            _ if code.contains("%r0") => "cvt.u64.u32 %d0, %r0;",
            _ => "selp.u64 %d0, 1, 0, %p0;",
        };
        let code = [("NAN", "0f7FC00000"), ("INF", "0f7F800000"), ("TINY", "0f00000001")]
            .iter()
            .fold(code.to_owned(), |code, (name, literal)| code.replace(name, literal));
        let mut gpu = Gpu::new();
        let data = gpu.allocate(32);
        let body = format!("{code}; {widen} st.global.u64 [%data], %d0;");
        gpu.run(ptx(&body), shape(1, 1), &[data]).unwrap();
        let result = u64::from_le_bytes(gpu.context.read(data, 8).unwrap().try_into().unwrap());
        assert_eq!(result, expected, "{code} gave {result:#x}");
    }
}

fn int(value: i32) -> u64 {
    u64::from(value as u32)
}

fn single(value: f32) -> u64 {
    value.to_bits().into()
}

#[test]
fn integer_arithmetic() {
    check(&[
        ("add.s32 %r0, 0x7fffffff, 1", 0x8000_0000),
        ("sub.u64 %d0, 0, 1", u64::MAX),
        ("add.u16 %h0, 0xffff, 2; cvt.u32.u16 %r0, %h0", 1),
        ("mul.lo.s32 %r0, -3, 5", int(-15)),
        ("mul.hi.s32 %r0, -1, 2", int(-1)),
        ("mul.hi.u32 %r0, -1, 2", 1),
        ("mul.hi.u64 %d0, -1, -1", u64::MAX - 1),
        ("mul.hi.s64 %d0, -1, -1", 0),
        ("mul.wide.s32 %d0, -1, 2", -2i64 as u64),
        ("mul.wide.u32 %d0, -1, 2", 0x1_ffff_fffe),
        ("mul.wide.s16 %r0, -300, 300", int(-90000)),
        ("mad.wide.s32 %d0, -2, 3, 7", 1),
        ("mad.hi.u32 %r0, -1, 4, 10", 13),
        ("div.s32 %r0, -7, 2", int(-3)),
        ("rem.s32 %r0, -7, 2", int(-1)),
        ("div.u32 %r0, -7, 2", 0x7fff_fffc),
        ("div.s32 %r0, 0x80000000, -1", 0x8000_0000),
        ("min.s32 %r0, -1, 1", int(-1)),
        ("min.u32 %r0, -1, 1", 1),
        ("abs.s32 %r0, -4", 4),
        ("neg.s64 %d0, 1", u64::MAX),
    ]);
}

#[test]
fn shifts_and_bit_fields() {
    check(&[
        ("shl.b32 %r0, 1, 32", 0),
        ("shl.b64 %d0, 1, 32", 1 << 32),
        ("shr.u32 %r0, -1, 33", 0),
        ("shr.s32 %r0, -8, 100", int(-1)),
        ("shr.b32 %r0, -8, 1", 0x7fff_fffc),
        ("shf.l.wrap.b32 %r0, 0x80000000, 1, 33", 3),
        ("shf.r.clamp.b32 %r0, 1, 2, 33", 2),
        ("clz.b32 %r0, 0", 32),
        ("clz.b64 %r0, 1", 63),
        ("popc.b64 %r0, -1", 64),
        ("brev.b32 %r0, 3", 0xc000_0000),
        ("bfind.u32 %r0, 0", int(-1)),
        ("bfind.u32 %r0, 0x50", 6),
        ("bfind.s32 %r0, -1", int(-1)),
        ("bfind.s32 %r0, -5", 2),
        ("bfind.shiftamt.u64 %r0, 2", 62),
        ("bfe.u32 %r0, 0xabcd, 4, 8", 0xbc),
        ("bfe.s32 %r0, 0xabcd, 4, 8", int(-0x44)),
        ("bfe.s32 %r0, 0x80000000, 28, 8", int(-8)),
        ("bfe.s32 %r0, -1, 4, 0", 0),
        ("bfi.b32 %r0, 0xff5, 0xabcd, 4, 4", 0xab5d),
        ("prmt.b32 %r0, 0x33221180, 0x77665544, 0x8071", 0xff80_7711),
        ("lop3.b32 %r0, 0xf0, 0xcc, 0xaa, 0x1a", 0x1a),
        ("not.b32 %r0, 1", int(-2)),
    ]);
}

#[test]
fn floating_point() {
    check(&[
        // (1 + 2^-23)^2 - (1 + 2^-22) is lost unless the product is kept exact.
        ("fma.rn.f32 %r0, 0f3F800001, 0f3F800001, 0fBF800002", single(2f32.powi(-46))),
        ("fma.rn.f64 %d0, 0.1, 10.0, -1.0", 2f64.powi(-54).to_bits()),
        ("add.f32 %r0, TINY, TINY", 2),
        ("add.ftz.f32 %r0, TINY, TINY", 0),
        ("add.sat.f32 %r0, 0.75, 0.75", single(1.0)),
        ("mul.sat.f32 %r0, INF, 0.0", 0),
        ("min.f32 %r0, NAN, 2.0", single(2.0)),
        ("max.f32 %r0, 2.0, NAN", single(2.0)),
        ("max.NaN.f32 %r1, 2.0, NAN; testp.notanumber.f32 %p0, %r1", 1),
        ("min.f32 %r0, 0.0, 0f80000000", single(-0.0)),
        ("max.f64 %d0, 0.0, 0d8000000000000000", 0),
        ("copysign.f32 %r0, -1.0, 2.0", single(-2.0)),
        ("abs.f64 %d0, -2.0", 2f64.to_bits()),
        ("div.rn.f32 %r0, 1.0, 3.0", single(1.0 / 3.0)),
        ("rcp.rn.f64 %d0, 3.0", (1f64 / 3.0).to_bits()),
        ("sqrt.rn.f32 %r0, 2.0", single(std::f32::consts::SQRT_2)),
        ("testp.finite.f32 %p0, INF", 0),
    ]);
}

#[test]
fn comparisons_and_predicates() {
    check(&[
        ("setp.lt.s32 %p0, -1, 0", 1),
        ("setp.lt.u32 %p0, -1, 0", 0),
        ("setp.hs.u64 %p0, -1, 0", 1),
        ("setp.ne.f32 %p0, NAN, 1.0", 0),
        ("setp.neu.f32 %p0, NAN, 1.0", 1),
        ("setp.equ.f32 %p0, NAN, 1.0", 1),
        ("setp.equ.f32 %p0, 2.0, 1.0", 0),
        ("setp.ge.f32 %p0, NAN, 1.0", 0),
        ("setp.geu.f32 %p0, NAN, 1.0", 1),
        ("setp.ltu.f64 %p0, 1.0, 1.0", 0),
        ("setp.leu.f64 %p0, 1.0, 1.0", 1),
        ("setp.nan.f32 %p0, 1.0, NAN", 1),
        ("setp.num.f32 %p0, 1.0, INF", 1),
        ("setp.eq.ftz.f32 %p0, TINY, 0.0", 1),
        ("setp.eq.s32 %p1|%p0, 1, 2", 1),
        ("mov.pred %p1, 1; setp.eq.and.s32 %p0, 1, 1, !%p1", 0),
        ("mov.pred %p1, 0; not.pred %p2, %p1; xor.pred %p0, %p1, %p2", 1),
        ("mov.pred %p1, 0; mov.u32 %r0, 1; @%p1 mov.u32 %r0, 2; @!%p1 add.u32 %r0, %r0, 4", 5),
    ]);
}

#[test]
fn conversions() {
    check(&[
        ("cvt.s64.s32 %d0, -2", -2i64 as u64),
        ("cvt.u64.s32 %d0, -2", -2i64 as u64),
        ("cvt.s64.u32 %d0, -2", 0xffff_fffe),
        ("mov.u32 %r1, 0x180; cvt.s32.s8 %r0, %r1", int(-128)),
        ("cvt.sat.u8.s32 %r0, 300", 255),
        ("cvt.sat.s32.u64 %r0, -1", 0x7fff_ffff),
        ("cvt.rni.s32.f32 %r0, 2.5", 2),
        ("cvt.rzi.s32.f32 %r0, -2.5", int(-2)),
        ("cvt.rmi.s32.f32 %r0, -2.5", int(-3)),
        ("cvt.rpi.s32.f64 %r0, 2.25", 3),
        ("cvt.rzi.u32.f32 %r0, -2.5", 0),
        ("cvt.rzi.s32.f32 %r0, INF", 0x7fff_ffff),
        ("cvt.rzi.s32.f32 %r0, NAN", 0),
        ("cvt.rzi.s64.f32 %d0, NAN", 1 << 63),
        ("cvt.rn.f32.s32 %r0, 16777219", single(16777220.0)),
        ("cvt.rz.f32.s32 %r0, -16777219", single(-16777218.0)),
        ("cvt.rm.f32.s32 %r0, -16777217", single(-16777218.0)),
        ("cvt.rn.f64.u64 %d0, -1", 2f64.powi(64).to_bits()),
        ("cvt.rn.f32.f64 %r0, 0.1", single(0.1)),
        ("cvt.rz.f32.f64 %r0, 0.1", single(0.1f32.next_down())),
        ("cvt.rz.f32.f64 %r0, 0d7FE0000000000000", single(f32::MAX)),
        ("cvt.f64.f32 %d0, 0f3DCCCCCD", f64::from(0.1f32).to_bits()),
        ("cvt.rni.f32.f32 %r0, 3.5", single(4.0)),
        ("cvt.sat.f32.f32 %r0, -3.5", 0),
    ]);
}

#[test]
fn moves_and_memory() {
    check(&[
        ("mov.u32 %r1, 1; mov.u32 %r2, 2; mov.b64 %d0, {%r1, %r2}", 0x2_0000_0001),
        ("mov.u64 %d1, 0x200000001; mov.b64 {_, %r0}, %d1", 2),
        ("mov.u32 %r0, 1; { .reg .b32 %r0; mov.u32 %r0, 2; }  add.u32 %r0, %r0, 0", 1),
        ("st.u8 [%data+9], 0x80; ld.global.s8 %d0, [%data+9]", -128i64 as u64),
        ("st.u16 [%data+8], 0x8000; ld.global.u16 %r0, [%data+8]", 0x8000),
        ("st.v4.u32 [%data+16], {1, 2, 3, 4}; ld.v2.u64 {%d1, %d0}, [%data+16]", 0x4_0000_0003),
        ("st.u32 [%data+4], 9; add.u64 %d1, %data, 8; ld.u32 %r0, [%d1+-4]", 9),
        ("mov.u64 %d1, data; ld.param.u64 %d2, [%d1]; sub.u64 %d0, %d2, %data", 0),
        (".shared .b32 s; st.shared.u32 [s], 5; cvta.shared.u64 %d1, s; ld.u32 %r0, [%d1]", 5),
        ("st.u32 [%data], 5; atom.global.exch.b32 %r0, [%data], 6", 5),
        ("st.u32 [%data], 0; red.global.dec.u32 [%data], 6; ld.u32 %r0, [%data]", 6),
        ("st.f64 [%data], 1.5; red.add.f64 [%data], 1.0; ld.f64 %d0, [%data]", 2.5f64.to_bits()),
    ]);
}
